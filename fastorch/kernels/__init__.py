"""Compiled CPU code. It knows NumPy arrays only, and nothing of the rest of the package.

The matrices here are too small to fill a vector register, so every number is instead 16 lanes of
independent work: 16 starts of one search, or 16 channels being water-filled. `lanes` makes such
numbers read like scalars.
"""
