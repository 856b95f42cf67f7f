"""A `Layout` with the further facts that fastorch's own searches need, which are not public."""

from functools import cached_property, lru_cache

import torch
from torch import Tensor

from fastorch.geometry.arrays import Array, Station, coupling_of
from fastorch.geometry.ends import Ends
from fastorch.geometry.layout import ArrayGroup, Layout


class SearchLayout(Layout):
    """The antennas of a problem, with the bounds and the grouping that a search works with."""

    def __init__(self, problem: Ends) -> None:
        super().__init__(problem)
        self.mask = self._mask
        """`[U, N]`: True for a real antenna, False for padding."""
        self.station = self._station
        """The points of a fluid base station. The slice is empty if the base station is fixed."""
        self.composite = len(self.arrays) > len(problem.users) + 1 or any(
            region and region.displaced for region in self.regions
        )
        """Whether an aperture has an origin, or the base station has several arrays. The closed
        forms and the kernels for plane waves cover neither."""
        self.coupled = any(map(coupling_of, self.arrays))
        """Whether any array has mutual coupling, other than a fixed base station."""

    @property
    def runs(self) -> list[ArrayGroup]:
        """The groups of neighbouring users that have equal arrays, and then the base station."""
        return self._runs

    @cached_property
    def origin(self) -> Tensor:
        """`[A, 2]`: the corner from which `extent` counts."""
        origin = torch.zeros_like(self.spread)
        for region, part in self.fluid():
            origin[part] = origin.new_tensor(region.origin)
        return origin

    @cached_property
    def free(self) -> Tensor:
        """`[A, 2]`: the continuous coordinates, which are neither fixed nor kept to ports."""
        free = self.extent > 0
        for region, part in self.fluid():
            free[part] &= not region.ports
        return free

    @cached_property
    def moves(self) -> bool:
        """Whether any antenna has more than one possible place."""
        return any(any(region.extent) for region, _ in self.fluid())

    @cached_property
    def reach(self) -> float:
        """The largest coordinate that an antenna can have, in wavelengths."""
        return torch.cat([self.origin, self.origin + self.extent, self.spread]).abs().max().item()

    def array_of(self, antenna: int) -> int:
        """The index in `arrays` of the array that this antenna belongs to."""
        return next(i for i, part in enumerate(self.slices) if antenna < part.stop)


_LATEST: list[tuple[object, SearchLayout | None]] = [(None, None)]


def layout_of(problem: Ends) -> SearchLayout:
    """Return the cached layout of the problem's arrays. It is shared: do not change its tensors."""
    key = problem.users, problem.base_station, problem._device
    known, layout = _LATEST[0]
    if layout is None or key != known:  # the same objects compare at once, but hash slowly
        layout = _shared(*key)
    _LATEST[0] = key, layout
    return layout


@lru_cache(64)
def _shared(users: tuple[Array, ...], base_station: Station, device: torch.device) -> SearchLayout:
    with torch.inference_mode(False):  # or autograd could not use its tensors later
        layout = SearchLayout(Ends(users, base_station, device))
        _ = layout.start, layout.reach, layout.origin, layout.free, layout.fixed_planar
    return layout
