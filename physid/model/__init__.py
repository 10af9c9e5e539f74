"""Physics, residual terms, the cell that holds both, and the fitted model."""
