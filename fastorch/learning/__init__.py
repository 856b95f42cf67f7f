"""The learned position predictors: their networks, training and checkpoints."""
