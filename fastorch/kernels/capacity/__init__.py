"""Water-filling, local ascent and the global search for the sum capacity of an uplink.

The receiver drops out. Capacity depends on a fixed base station only through the Gram matrix of the
U·L arrival vectors, which has a closed form for a uniform line. So the cost does not grow with M.

Most paths drop out too. An aperture of W wavelengths resolves about 2W directions. With more than
16 paths, a pivoted Cholesky factorisation picks those that span the rest, and the search sees only
them.

One move. Whiten a user against the others and move their covariance to the receiver's side. Their
capacity is then log det(I + E^H Φ E), where E has one column for each antenna. With one antenna
removed, its best position maximises e^H T e, where T = (Φ⁻¹ + E₋E₋^H)⁻¹. That is a sum of one
sinusoid for each pair of paths, which is scanned on a grid and refined by a Newton step. Lines,
planes, ports and the base station differ only in their candidate positions. Directions that the
user does not reach yet get the weakest mode's power in Φ: the objective stays a lower bound on
capacity, but rewards new directions. A user whose antennas are all strong sends equal powers, which
avoids an eigendecomposition.

Many starts. A population of 16 layouts of a channel is improved in parallel. Each round perturbs
one array at a time (a new layout, a copy of the best, a shift and mirror, or half its antennas
scattered), improves it by exchange moves, and keeps it if it is better. Then the best layouts
replace the worst, and duplicates restart. The last rounds are contests: each array's 16 layouts are
tried with the best lane's other arrays, and the best combination is kept.

Refinement. The best layout is refined in float64 by sequential quadratic programming with BFGS, all
antennas at once, with the spacing as constraints. The same T gives each array's gradient and
Hessian. BFGS starts from that Hessian, so about five steps suffice.
"""
