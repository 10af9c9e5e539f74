"""One reader for each binary file format."""
