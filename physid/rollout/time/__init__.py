"""Physics that reads the time, and inputs that act late."""
