"""Quasi-Newton ascent of many points at once, within their bounds and spacings.

Both methods work by reverse communication: the caller evaluates the trial points, and `advance`
returns the next ones. A step that gains nothing is shortened and tried again.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fastorch.geometry.space import Space
from fastorch.kernels import local_ascent
from fastorch.solvers.auto.refine import ascent_settings

_MOST_DENSE, _MOST_BOUNDED = 200, 100
"""The most free coordinates, and the most with bounds, for which dense steps are quicker."""
_MEMORY = 16
"""How many steps the limited-memory method remembers."""
_LONGEST_STEP, _FIRST_INVERSE = 0.25, 0.3
"""The longest step in any coordinate, and the first guess of the inverse Hessian's diagonal."""
_NUDGE = 1e-6
"""The length of the step that shows which bounds and spacings block a gradient."""


def ascender_for(space: Space, points: Tensor) -> "DenseBfgs | LimitedBfgs":
    """The quicker method for a space of this size, started at `points` `[R, A + K, 2]`."""
    bounded = space.free & ~space.weights & (space.origin >= 0)
    small = space.free.sum() <= _MOST_DENSE and bounded.sum() <= _MOST_BOUNDED
    return (DenseBfgs if small else LimitedBfgs)(space, points)


class DenseBfgs:
    """Sequential quadratic programming in the kernel, which keeps every bound and spacing exactly."""

    def __init__(self, space: Space, points: Tensor) -> None:
        self._space, self._settings = space, ascent_settings(space, True)
        self._origin = space.origin * space.free  # the kernel counts from there
        size = len(self._settings.free)
        self._state = local_ascent.allocate(2 * space.count, size, len(points))
        self._state.inverse[:, range(size), range(size)] = _FIRST_INVERSE

    def restart(self, rows: NDArray[np.int64]) -> None:
        """Forget the values of `rows`, because the function has changed, but keep the Hessian."""
        self._state.value[rows], self._state.step[rows] = -np.inf, 0

    def advance(
        self, rows: NDArray[np.int64], trials: Tensor, values: Tensor, gradients: Tensor
    ) -> tuple[Tensor, NDArray[np.float64]]:
        """The next trial points of `rows`, and the gains that their gradients predict."""
        following = (trials - self._origin).flatten(1).numpy(force=True)
        gains = np.empty(len(rows))
        given = values.numpy(force=True), gradients.flatten(1).numpy(force=True)
        local_ascent.advance_rows(self._settings, self._state, rows, following, *given, 1, gains)
        points = torch.from_numpy(following).to(trials).view_as(trials) + self._origin
        return points.clamp(self._space.lowest, self._space.highest), gains


class LimitedBfgs:
    """Projected L-BFGS, whose time and memory grow linearly with the number of coordinates."""

    def __init__(self, space: Space, points: Tensor) -> None:
        self._space, self._like, (count, size) = space, points, points.flatten(1).shape
        self._point, self._gradient, self._step = np.zeros((3, count, size))
        self._steps, self._changes = np.zeros((2, count, _MEMORY, size))
        self._value, self._scale = np.zeros(count), np.full(count, _FIRST_INVERSE)
        self._newest = np.zeros(count, np.int64)

    def restart(self, rows: NDArray[np.int64]) -> None:
        """Forget the values of `rows`, because the function has changed, but keep the Hessian."""
        self._value[rows] = -np.inf

    def _projected(self, points: NDArray[Any], fallback: NDArray[Any]) -> NDArray[Any]:
        given = (torch.from_numpy(p).to(self._like).view(len(p), -1, 2) for p in (points, fallback))
        return self._space.clamped(*given).flatten(1).numpy(force=True)

    def _unblocked(self, points: NDArray[Any], directions: NDArray[Any]) -> NDArray[Any]:
        """The directions without the parts that bounds or spacings block at the points."""
        length = _NUDGE / (abs(directions).max(1, keepdims=True) + 1e-300)
        moved = (self._projected(points + length * directions, points) - points) / length
        return np.where(abs(moved - directions) * length < 1e-13, directions, moved)

    def advance(
        self, rows: NDArray[np.int64], trials: Tensor, values: Tensor, gradients: Tensor
    ) -> tuple[Tensor, NDArray[np.float64]]:
        """The next trial points of `rows`, and the gains that their gradients predict."""
        value, better = values.numpy(force=True), values.numpy(force=True) > self._value[rows]
        if better.any():
            point, gradient = (t.flatten(1).numpy(force=True)[better] for t in (trials, gradients))
            self._accept(rows[better], point, self._unblocked(point, gradient), value[better])
        worse = rows[~better]  # these go back to the maximum of the interpolating parabola
        gain = np.vecdot(self._gradient[worse], self._step[worse])
        share = 0.5 * gain / (gain + self._value[worse] - value[~better] + 1e-300)
        self._step[worse] *= np.nan_to_num(share).clip(0.1, 0.5)[:, None]
        following = self._projected(self._point[rows] + self._step[rows], self._point[rows])
        gains = np.vecdot(self._gradient[rows], self._step[rows])
        return torch.from_numpy(following).to(trials).view_as(trials), gains

    def _accept(
        self,
        rows: NDArray[np.int64],
        point: NDArray[Any],
        gradient: NDArray[Any],
        value: NDArray[Any],
    ) -> None:
        step, change = point - self._point[rows], self._gradient[rows] - gradient
        curvature, size = np.vecdot(step, change), np.vecdot(change, change)
        went_on = np.isfinite(self._value[rows])
        usable = went_on & (curvature > 1e-4 * np.sqrt(size * np.vecdot(step, step)))
        learning, root = rows[usable], np.sqrt(curvature[usable])[:, None]
        slot = self._newest[learning] = (self._newest[learning] + 1) % _MEMORY
        # Divided by the root of their product, the pairs need no further weights below.
        self._steps[learning, slot] = step[usable] / root
        self._changes[learning, slot] = change[usable] / root
        self._scale[learning] = curvature[usable] / size[usable]
        self._scale[rows[went_on & ~usable]] *= 2  # the function is convex along that step
        self._point[rows], self._gradient[rows], self._value[rows] = point, gradient, value
        direction = self._unblocked(point, self._direction(rows, gradient))
        uphill = np.vecdot(direction, gradient) > 1e-3 * self._scale[rows] * np.vecdot(
            gradient, gradient
        )
        direction = np.where(uphill[:, None], direction, self._scale[rows, None] * gradient)
        longest = abs(direction).max(1, keepdims=True)
        self._step[rows] = direction * (_LONGEST_STEP / longest.clip(_LONGEST_STEP))

    def _direction(self, rows: NDArray[np.int64], gradient: NDArray[Any]) -> NDArray[Any]:
        """The inverse Hessian times the gradient, by the two-loop recursion."""
        slots = (self._newest[rows, None] - np.arange(_MEMORY)) % _MEMORY
        steps, changes = (pairs[rows, slots.T] for pairs in (self._steps, self._changes))
        direction, shares = gradient.copy(), []
        for step, change in zip(steps, changes, strict=True):
            shares.append(np.vecdot(step, direction))
            direction -= shares[-1][:, None] * change
        direction *= self._scale[rows, None]
        for step, change, share in zip(steps[::-1], changes[::-1], shares[::-1], strict=True):
            direction += (share - np.vecdot(change, direction))[:, None] * step
        return direction
