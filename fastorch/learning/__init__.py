"""The learned position predictor: its network, training and checkpoints."""
