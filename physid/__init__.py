"""Grey-box system identification."""
