"""The search for problems with variables or constraints, in torch.

Antennas and variables are points of one `Space`, so the refinement's steps serve both. `search`
evolves a few layouts of each sample, `merit` prices the constraints by an augmented Lagrangian, and
`ascent` is what `gradient` runs.
"""
