"""Losses, penalties and sparsity: each with its value, gradient and Gauss-Newton Hessian."""
