"""The three networks that predict antenna positions."""
