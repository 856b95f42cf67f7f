"""One pass of the predictor from paths, for one channel at a time.

It is `learning/board.py` and `Predictor._logits` again, which training differentiates and which
name and explain each feature. In torch, one channel's time all goes to calling small operations.
"""
