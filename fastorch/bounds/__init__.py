"""Upper bounds on the best capacity, and its asymptotic approximations."""
