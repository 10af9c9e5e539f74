"""Scoring fits on training samples that were held out."""
