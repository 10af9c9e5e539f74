"""Integrators, sensitivities and adjoints, the Kalman filter, and the autograd Function."""
