"""The commands: `physid train`, `physid simulate` and `physid compare`."""
