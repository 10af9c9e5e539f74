"""Which solves to run, and which result to keep."""
