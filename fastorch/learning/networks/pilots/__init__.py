"""The predictor that reads pilots."""
