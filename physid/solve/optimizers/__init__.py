"""The optimisers, each of which advances one solve a step at a time."""
