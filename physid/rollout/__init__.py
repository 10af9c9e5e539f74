"""Tracing, the scalar program, the native and eager loops, and the autograd Function."""
