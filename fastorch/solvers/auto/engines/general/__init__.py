"""The search for problems with variables, constraints or a non-smooth objective, in torch.

Antennas and variables are coordinates of one `Space`. `exploration` runs Adam from many starts, and
then from changed copies of the best, which `moves` makes. `refinement` takes a few finalists to a
local optimum by quasi-Newton steps. Both maximise the augmented Lagrangian of `lagrangian`, with any
maximum or minimum smoothed less and less. `search` is the engine that puts them together.
"""
