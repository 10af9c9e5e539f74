"""Models for other tools, made from programs and plain values."""
