"""Measurement noise: one class for each noise model."""
