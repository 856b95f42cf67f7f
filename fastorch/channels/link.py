"""Paths between arrays: all that a channel matrix depends on, but for the positions."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.ensemble import Ensemble
from fastorch.channels.paths import Paths
from fastorch.errors import warn
from fastorch.geometry.arrays import Array, FluidArray, spread_points
from fastorch.geometry.ends import Ends


class Link(Ends):
    """`users` is one array for all users, or a list with one for each."""

    def __init__(
        self, paths: Paths | Ensemble, users: Array | Sequence[Array], base_station: Array
    ) -> None:
        if not isinstance(paths, Paths | Ensemble):
            raise ValueError(
                f"paths must be a Paths or an Ensemble, not {type(paths).__name__}; "
                "use Paths(gain, aoa, aod), load_paths or random_paths"
            )
        count = paths.shape[-2]
        arrays = tuple(users) if isinstance(users, Sequence) else (users,) * count
        if len(arrays) != count:
            raise ValueError(f"users lists {len(arrays)} arrays, but paths has {count} users")
        super().__init__(arrays, base_station)
        # An ensemble has the shape of paths but no gains, so code that has not taken it apart into
        # its members fails, and never answers for one of them.
        self.paths = cast(Paths, paths)
        self._stretch: Tensor | None = None
        """`[B]`: by how much each sample's electrical lengths exceed those at the carrier."""
        for array in {*arrays, base_station}:
            if isinstance(array, FluidArray):
                limits.doubt_metres("size", array.size)
            elif array.antennas > 1 and not array.coupling:
                limits.doubt_metres("spacing", array.spacing)
        if not paths.planar and any(_uses_second_axis(a) for a in {*arrays, base_station}):
            warn(
                "an array is planar, but paths has angles from the first axis only, so nothing "
                "varies along the second; use Paths.from_cosines or random_paths(planar=True)"
            )

    @property
    def _device(self) -> torch.device:
        return self.paths.device

    @property
    def _ensemble(self) -> Ensemble | None:
        paths: object = self.paths
        return paths if isinstance(paths, Ensemble) else None

    @property
    def _members(self) -> int:
        return 1 if self._ensemble is None else self._ensemble._count

    def __len__(self) -> int:
        """The number of samples; 1 if unbatched."""
        return len(self.paths)


def _uses_second_axis(array: Array) -> bool:
    if isinstance(array, FluidArray):
        return isinstance(array.size, tuple) and array.size[1] > 0
    return array.planar and bool(spread_points(array)[:, 1].any())
