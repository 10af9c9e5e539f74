"""The result of a fit as a summary, figures, metrics and one HTML page."""
