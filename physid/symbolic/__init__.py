"""Tracing, and the scalar program with its operations and derivatives."""
