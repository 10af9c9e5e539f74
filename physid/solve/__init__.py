"""One problem and one solve: its unknowns, normal equations and optimisers."""
