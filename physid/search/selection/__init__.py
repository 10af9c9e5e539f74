"""Choosing residual terms and effects."""
