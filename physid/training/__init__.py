"""Fitting: the optimisers, the recipe that strings them together, and the Lightning loop."""
