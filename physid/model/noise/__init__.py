"""How measurements scatter about the model."""
