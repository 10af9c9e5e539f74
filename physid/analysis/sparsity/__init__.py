"""Sparse regression, and proofs that a set of terms is the sparsest."""
