"""What every objective is given, and what it must provide.

A downlink is solved on its dual uplink, which has the same rates at the same total power. So on
both links the free variable is a factor V for each user, with the covariance Q = V V^H.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.calls import RESERVED, Callee
from fastorch.declarations import Declarations
from fastorch.errors import NotApplicableError, warn_of_lost_graph
from fastorch.geometry.ends import Ends
from fastorch.kernels.linear.rule import Rule
from fastorch.tensors import as_array, as_tensor, widen
from fastorch.transforms import by_rows

TOLERANCE = 1e-13
"""An inner solver stops when a step changes its objective by less than this fraction."""

DECLARATIONS = Declarations(
    claims=(
        *("gram_only", "interchangeable_antennas", "rises_with_energy", "is_sum_capacity"),
        *("is_fama", "receiver_kind", "rule", "rule_covers", "is_global", "smoothed"),
        *("rate_weights", "reads_variable"),
    ),
    harmless=("check", "describe"),
    settings=("sign", "budgeted", "raw"),
)
"""What a subclass of `Objective` can declare, and which overrides keep those declarations."""


@dataclass(frozen=True)
class Scene:
    """R layouts' channels, in float64, as an `Objective` gets them. Noise has power 1.

    Examples:
        >>> channel, power = torch.ones(5, 1, 2, 1) + 0j, torch.ones(5, 1, requires_grad=True)
        >>> scene = ft.Scene(channel, power, mask=torch.tensor([[True]]), downlink=False)
        >>> len(scene[:2])
        2
    """

    channel: Tensor
    """G, `[R, U, M, N]`. If `Objective.gram_only`, matrices with the same G^H G may stand in."""
    power: Tensor
    """`[R, U]`: each user's budget; on a downlink, the base station's total in every place."""
    mask: Tensor
    """`[U, N]`: True for a real antenna."""
    downlink: bool
    places: tuple[Tensor, ...] = ()
    """If `Objective.raw`: `positions` and `bs_positions`, each with the leading axis R."""
    given: Mapping[str, Tensor] = field(default_factory=dict)
    """If `Objective.raw`: the data and the variables, by name."""

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, rows: Any) -> Scene:
        return self._map(lambda t: t[rows])

    def detach(self) -> Scene:
        return self._map(Tensor.detach)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Scene:
        places, given = (
            tuple(map(change, self.places)),
            {n: change(t) for n, t in self.given.items()},
        )
        return Scene(
            change(self.channel), change(self.power), self.mask, self.downlink, places, given
        )

    def named(self) -> dict[str, Tensor]:
        """Return every tensor that the user's function may ask for, by name."""
        reserved = dict(zip(RESERVED, (*self.places, self.channel, self.power), strict=True))
        return reserved | dict(self.given)

    def beneath(self, function: Callable[..., Tensor], *others: Tensor) -> Tensor:
        """Call `function(scene, *others)` on plain tensors, even under `torch.func` transforms."""
        count = len(self.places)

        def plain(channel: Tensor, power: Tensor, *rest: Tensor) -> Tensor:
            mask = self.mask.clone()
            return function(Scene(channel, power, mask, self.downlink, rest[:count]), *rest[count:])

        return by_rows(plain, self.channel, self.power, *self.places, *others)

    def hold(self, factor: Tensor) -> Tensor:
        """`factor` as a fixed part of the budget, which gives the gradient in the power.

        Examples:
            >>> power = torch.tensor([[4.0]], requires_grad=True)
            >>> scene = ft.Scene(torch.ones(1, 1, 1, 1), power, torch.tensor([[True]]), False)
            >>> held = scene.hold(torch.full((1, 1, 1, 1), 2.0))
            >>> torch.autograd.grad(held.square().sum(), power)[0].item()
            1.0
        """
        return factor * (self.power / self.power.detach()).sqrt()[..., None, None]


class Allocation(NamedTuple):
    """What `Objective.allocate` returns: the factors V of the covariances $Q = V V^H$.

    Examples:
        >>> done = torch.tensor([True, False])
        >>> ft.Allocation(torch.ones(2, 1, 1, 1), converged=done, feasible=done).feasible.tolist()
        [True, False]
    """

    factor: Tensor
    """V, `[R, U, N, streams]`."""
    converged: Tensor
    feasible: Tensor
    """`[R]`: False where no transmission does what the objective asks."""

    @classmethod
    def exact(cls, factor: Tensor) -> Allocation:
        """For factors in closed form: all are converged and feasible.

        Examples:
            >>> ft.Allocation.exact(torch.ones(2, 1, 1, 1)).converged.tolist()
            [True, True]
        """
        everywhere = torch.ones(len(factor), dtype=torch.bool, device=factor.device)
        return cls(factor, everywhere, everywhere)


class Transmission(NamedTuple):
    """What `Objective.transmit` returns: what is sent, and what it achieves.

    Examples:
        >>> rates = torch.tensor([[1.0, 2.0]])
        >>> ft.Transmission(rates.sum(-1), rates, torch.ones(1, 2, 1, 1), None).value.tolist()
        [3.0]
    """

    value: Tensor
    """`[R]`, in the objective's unit."""
    rates: Tensor
    """`[R, U]`, bit/s/Hz."""
    covariance: Tensor
    """`[R, U, N, N]`; on a downlink, the dual uplink's."""
    precoder: Tensor | None
    """`[R, U, M, N]` on a downlink."""


class Objective(ABC):
    """What is wanted, with the powers that are best for it: the base of every objective.

    A subclass writes `allocate`, `score` and `transmit`. It is a frozen dataclass if it has
    arguments, which are then its keys in files and settings. It is searched in torch. If the powers
    depend on the channel, `adapts` and `follow` give second derivatives their response. Where no
    powers need choosing, a plain function will do as a problem's `objective`.

    The attributes and methods that say "Declare" allow quicker searches, proofs, bounds and
    `rescore`. Each is off by default. A subclass that overrides a method such as `score` loses what
    its parent declared. It may declare that again, or keep it all with
    `class Child(Parent, keeps_declarations=True)`.

    Examples:
        >>> class Energy(ft.Objective):
        ...     name, quantity, unit = "energy", "received power", "times the noise"
        ...     def allocate(self, scene, start=None, tolerance=0):
        ...         return ft.Allocation.exact(scene.power.sqrt()[..., None, None] + 0j)
        ...     def transmit(self, scene, factor):
        ...         heard = (scene.channel @ scene.hold(factor)).abs().square().sum((2, 3))
        ...         rates, sent = heard.log1p() / 0.693, factor @ factor.mH
        ...         return ft.Transmission(heard.sum(1), rates, sent, None)
        ...     def score(self, scene, factor):
        ...         return self.transmit(scene, factor).value
        >>> link = ft.Paths([[1]], [[1.0]], [[2.0]]), ft.FluidArray(1, size=3), ft.FixedArray(4)
        >>> round(ft.solve(ft.Problem(*link, snr_db=10, objective=Energy())).value.item(), 6)
        40.0
    """

    name: ClassVar[str]
    quantity: ClassVar[str] = "sum rate"
    unit: ClassVar[str] = "bit/s/Hz"
    sign: ClassVar[int] = 1
    """The value is `sign` times the score: −1 where less is better."""
    budgeted: ClassVar[bool] = True
    """Whether `snr_db` has any part in it."""
    raw: ClassVar[bool] = False
    """Whether the scene must hold the positions, the data and the variables too."""
    failure: ClassVar[str] = ""
    """What an infeasible sample means, and what is returned for it."""
    has_rates: ClassVar[bool] = True
    """Whether the rates that `transmit` returns are those of the objective's own transmission."""

    gram_only: ClassVar[bool] = False
    """Declare True if the score depends on G only through G^H G. Searches then use fewer rows."""
    interchangeable_antennas: ClassVar[bool] = False
    """Declare True if the value stays the same when two antennas of an array swap places."""
    rises_with_energy: ClassVar[bool] = False
    """Declare True if, for one user and a channel of rank one, the score depends on ‖G‖² alone and
    never falls as that grows."""
    is_sum_capacity: ClassVar[bool] = False
    """Declare True if the value is the unweighted sum capacity, with no limit on streams."""
    is_fama: ClassVar[bool] = False
    """Declare True if the value is the sum rate of fluid antenna multiple access, as for "fama"."""
    receiver_kind: ClassVar[str | None] = None
    """Declare how streams are received, for `rescore`: "successive" for successive decoding or
    dirty-paper coding, or "mmse", "zero-forcing" or "maximum-ratio" for linear processing. See
    `delivered` too."""

    def __init_subclass__(cls, keeps_declarations: bool = False, **others: Any) -> None:
        super().__init_subclass__(**others)
        DECLARATIONS.withdraw_inherited(cls, Objective, keeps_declarations)
        # A class with new behaviour must not pass for the built-in one whose name it inherits.
        named_by = next((c for c in cls.__mro__ if "name" in vars(c)), None)
        defining = DECLARATIONS.defining_class(cls)  # which may be a mixin
        vouching = [c for c in cls.__mro__ if c is named_by or vars(c).get("_keeps_declarations")]
        # `issubclass` on a class that is still being made would corrupt its parent's ABC cache.
        has_new_behaviour = not any(defining in c.__mro__ for c in vouching)
        borrowed = named_by is not None and named_by.__module__.startswith("fastorch.")
        is_field = "name" in vars(cls).get("__annotations__", ())
        if not is_field and (
            named_by is None or (borrowed and has_new_behaviour and named_by is not cls)
        ):
            cls.name = cls.__name__

    def check(self, ends: Ends, downlink: bool) -> None:  # noqa: B027
        """Refuse arrays that it does not cover."""

    @abstractmethod
    def allocate(
        self, scene: Scene, start: Tensor | None = None, tolerance: float = TOLERANCE
    ) -> Allocation:
        """The best factors, found from those of a nearby layout if given. Has no graph."""

    @abstractmethod
    def score(self, scene: Scene, factor: Tensor) -> Tensor:
        """`[R]`, to be maximised. With `allocate`'s factors it and its first derivatives are
        exact; with those of another layout it is an estimate.
        """

    @abstractmethod
    def transmit(self, scene: Scene, factor: Tensor) -> Transmission:
        """What to send over the channel itself, and what that achieves."""

    def adapts(self, antennas: int, downlink: bool) -> bool:
        """Whether the factors depend on the channel, and `follow` says how."""
        return False

    def follow(self, scene: Scene, factor: Tensor, order: int) -> Tensor:
        """`allocate`'s factors, with their derivatives in the scene up to `order`."""
        return factor

    def rule(self, users: int, downlink: bool) -> Rule | None:
        """Declare the score in the compiled search's terms. None leaves the search to torch."""
        return None

    def rule_covers(self, antennas: int) -> bool:
        """Whether `rule` holds for users with this many antennas."""
        return antennas == 1

    def is_global(self, antennas: int, downlink: bool) -> bool:
        """Declare True if `allocate` finds the best factors, and not only a local optimum."""
        return False

    def smoothed(self, downlink: bool) -> list[Objective]:
        """Declare smooth approximations of a non-smooth score, ever closer, to maximise in turn."""
        return [self]

    def rate_weights(self, users: int) -> NDArray[np.float64] | None:
        """Declare the weights `[U]`, if the value is a weighted sum of achievable rates."""
        return None

    def reads_variable(self, name: str) -> bool:
        """Whether the score may depend on the problem's variable of this name."""
        return True

    def decoding_order(self, users: int) -> Sequence[int] | None:
        """For successive decoding: the users, from the last that is decoded to the first."""
        return list(range(users))[::-1]

    def delivered(
        self, scene: Scene, covariance: Tensor, rates: Tensor, rounding: float
    ) -> tuple[Tensor, Tensor | bool]:
        """For `rescore`: the value `[R]` if the users get `rates`, and whether that is feasible.

        `rounding` is the relative precision of `covariance`. By default the value is the sum rate.
        """
        return rates.sum(-1), True

    @property
    def callees(self) -> list[Callee]:
        """The user's functions that it calls."""
        return []

    def _stated_rates(self, scene: Scene, users: int | None) -> Tensor | None:
        return None

    @property
    def _states_rates(self) -> bool:
        return False

    def describe(self) -> tuple[str, str]:
        """The quantity and its unit, for axes and tables."""
        return self.quantity, self.unit


class BuiltIn(Objective):
    """What the built-in objectives declare in common. Each passes `keeps_declarations`."""

    gram_only = interchangeable_antennas = rises_with_energy = True
    receiver_kind: ClassVar[str | None] = "mmse"

    def reads_variable(self, name: str) -> bool:
        return False


def states_rates(goal: Objective) -> bool:
    """Whether the user's `rates=` function gives the rates, so that no covariance is known."""
    return goal._states_rates


def stated_rates(goal: Objective, scene: Scene, users: int | None) -> Tensor | None:
    """The rates `[R, U]` from the user's `rates=` function, or None if the objective has none.

    `users` is U, or None for a problem without users, whose function may give any number of rates.
    """
    return goal._stated_rates(scene, users)


def read_numbers(name: str, value: Any) -> tuple[float, ...]:
    """Return one number or a list of them as a tuple, checking that none is negative."""
    warn_of_lost_graph(name, value)
    numbers = as_array(widen(as_tensor(name, value)))
    if numbers.ndim > 1 or not numbers.size:
        raise ValueError(f"{name} must list one number for each user, not {list(numbers.shape)}")
    if (numbers < 0).any():
        raise ValueError(f"{name} must not be negative, but it holds {numbers.min().item():g}")
    return tuple(numbers.reshape(-1).tolist())


def check_each_user(name: str, values: Any, ends: Ends) -> None:
    """Raise if `values` is a tuple whose length is not the number of users."""
    if isinstance(values, tuple) and len(values) != len(ends.users):
        raise ValueError(
            f"{name} lists {len(values)} numbers, but there are {len(ends.users)} users"
        )


def require_single_antennas(name: str, ends: Ends) -> None:
    """Raise if a user has several antennas, which the objective `name` does not cover."""
    if ends.antennas > 1:
        raise NotApplicableError(
            f"objective {name!r} needs users with one antenna, and these have {ends.antennas}; "
            "give each one, or use objective 'mmse' or 'capacity'"
        )
