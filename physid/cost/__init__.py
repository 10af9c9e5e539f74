"""Losses, penalties and sparsity: each with its value, slope and Gauss-Newton curvature."""
