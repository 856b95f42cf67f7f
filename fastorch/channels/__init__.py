"""Channel models: paths, tables of ports, the user's functions, ensembles, and their matrices."""
