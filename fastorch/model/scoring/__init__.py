"""Scores of layouts without gradients in the channel, as searches and `solve` need them."""
