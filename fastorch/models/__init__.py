"""Ready-made channels for `ChannelModel`. They are plain torch, to use or to copy and change.

Each argument has the leading axis R, and each result is `[R, U, M, N]`. Lengths are in wavelengths.
An array lies along x, or in the plane of x and y. Directions are cosines to those axes, as in
`Paths`: `[R, U, L]` to x alone, or `[R, U, L, 2]`. A path's phase is exp(+j2π p·departure) at a
user's antenna p, and exp(−j2π q·arrival) at the base station's q. `departure` may be left out if
each user has one fixed antenna.

Antennas may pass each other during a search, so a function must not take `bs_positions` to ascend.
"""

from fastorch.models.moving_surfaces import fixed_sectors, rotation, six_d, six_d_clearance
from fastorch.models.propagation import near_field, rotatable, surface
from fastorch.models.waveguides import multi_pinch, pinching

__all__ = [
    "near_field",
    "surface",
    "rotatable",
    "pinching",
    "multi_pinch",
    "six_d",
    "six_d_clearance",
    "fixed_sectors",
    "rotation",
]
