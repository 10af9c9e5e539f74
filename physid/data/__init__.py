"""Records, the file readers and the benchmark data sets."""
