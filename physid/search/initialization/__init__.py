"""Reaching the global minimum from a poor first guess."""
