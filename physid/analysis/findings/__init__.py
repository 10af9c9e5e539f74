"""What a user should know about a fit, and its wording."""
