"""The search for problems with variables, constraints or a non-smooth objective, in torch.

Antennas and variables are coordinates of one `Space`. `exploration` runs Adam from many starts, and
then from changed copies of the best, which `moves` makes. `refinement` takes a few finalists to a
local optimum by quasi-Newton steps. Both maximise the augmented Lagrangian of `lagrangian`, in
which any maximum or minimum is smoothed less and less. `plan` sizes the search, and `search` is the
engine that puts the parts together.
"""
