"""What the physics missed: dictionary terms, shaped terms and named effects."""
