"""Water-filling, refinement and the search for the sum capacity of an uplink.

The receiver drops out. Capacity depends on a fixed base station only through the Gram matrix of the
U·L arrival vectors, which has a closed form for a uniform line. So cost does not grow with M.

So do most paths. An aperture of W wavelengths tells about 2W directions apart. Past 16 paths, a
pivoted Cholesky factorisation picks those that span the rest, and the search sees only them.

One move. Whiten a user against the others and move their covariance to the receiver's side. Their
capacity is then log det(I + E^H Φ E), with one column of E an antenna. With one antenna out, its
best place maximises e^H T e, where T = (Φ⁻¹ + E₋E₋^H)⁻¹. That is a sum of one sinusoid for each
pair of paths, scanned on a grid and sharpened by a Newton step. Lines, planes, ports and the base
station differ only in their candidate places. Directions that the user does not reach yet get the
weakest mode's power in Φ: the objective stays a lower bound on capacity, but rewards new
directions. A user whose antennas are all strong sends equal powers, which spares the eigenvalues.

Many starts. Sixteen layouts of a channel are improved side by side. Each round disturbs one array
at a time (a new layout, the best one's, a shift and mirror, or half its antennas scattered), mends
it by exchange moves, and keeps it if it is better. Then the best layouts replace the worst, and
duplicates start afresh. The last rounds are contests: each array's 16 layouts try against the
leader's other arrays, and the best one joins them.

Refinement. The winner climbs in float64 by sequential quadratic programming with BFGS, all antennas
at once, with the spacing as constraints. The same T gives each array's slope and curvature, and
BFGS starts from that curvature, so about five steps do.
"""
