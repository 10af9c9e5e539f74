"""Time columns: their units, their dates and their sampling."""
