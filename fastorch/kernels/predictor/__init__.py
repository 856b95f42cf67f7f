"""One pass of the predictor from paths, compiled for one channel at a time.

It repeats `learning/networks/lines/features.py` and `Predictor._logits`, which training
differentiates and which name and explain each feature. In torch, all of one channel's time goes to
the overhead of small operations.
"""
