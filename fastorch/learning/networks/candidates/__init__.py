"""The predictor for any problem, and the parts that it is made of."""
