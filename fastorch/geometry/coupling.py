"""Mutual coupling between isotropic antennas."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.errors import check_number, check_positive
from fastorch.tensors import as_array, identity
from fastorch.transforms import amended, transformed

SINGULAR = 1e-11
"""With an eigenvalue of C below this, rounding shows in the fifth digit of the channel."""


@dataclass(frozen=True)
class Coupling:
    """The mutual coupling of isotropic antennas d wavelengths apart, for an array's `coupling`.

    $$C = η sin(2π d) / (2π d) + (1 − η) I$$

    A user's channel G becomes $G C^{−1/2}$, and the base station's $C^{−1/2} G$. Antennas that
    stand together then act as one, while a close pair can be superdirective: four lossless
    antennas have an endfire gain of 12.77 at a spacing of 0.25, and 15.50 at 0.1. At η = 1 close
    antennas make C singular, which is an error.

    Args:
        efficiency: η, the part of its power that a lone antenna radiates; above 0 and at most 1.

    Examples:
        Half a wavelength apart, antennas are not coupled:

        >>> link = ft.random_paths(), ft.FixedArray(2), ft.FixedArray(4)
        >>> coupled = ft.Problem(*link).replace(users=ft.FixedArray(2, coupling=ft.Coupling(0.9)))
        >>> torch.allclose(ft.channel(coupled), ft.channel(ft.Problem(*link)))
        True
    """

    efficiency: float = 0.95

    def __post_init__(self) -> None:
        if check_positive("efficiency", self.efficiency) > 1:
            raise ValueError(f"efficiency is a share, at most 1, not {self.efficiency}")
        object.__setattr__(self, "efficiency", check_number("efficiency", self.efficiency))


def overlaps(coupling: Coupling, points: Tensor, others: Tensor) -> Tensor:
    """η sinc(2d) `[..., a, b]` between points `[..., a, 2]` and `[..., b, 2]`; smooth at d = 0."""
    offsets = points[..., :, None, :] - others[..., None, :, :]
    squares = offsets[..., 0].square() + offsets[..., 1].square()
    if not (squares.requires_grad or transformed()):
        return coupling.efficiency * torch.sinc(2 * squares.sqrt())
    # The root's derivatives would cancel against the sinc's, so near 0 a series takes over.
    near, angle = squares < 1e-6, (2 * math.pi) ** 2 * squares
    far = torch.sinc(2 * squares.clamp_min(1e-7).sqrt())
    return coupling.efficiency * torch.where(near, 1 + angle * (angle / 120 - 1 / 6), far)


def coupling_matrix(coupling: Coupling, points: Tensor) -> Tensor:
    matrix = overlaps(coupling, points, points)
    return matrix + (1 - coupling.efficiency) * identity(matrix)


def check_regular(coupling: Coupling, least: Tensor, where: str) -> None:
    """`least` holds the least eigenvalues of C."""
    if (as_array(least) < SINGULAR).any():
        raise ValueError(
            f"efficiency={coupling.efficiency:g} makes the coupling matrix singular {where}; "
            "lower efficiency, to 0.99 say, or keep the antennas further apart"
        )


def decoupling(coupling: Coupling, points: Tensor) -> Tensor:
    """C^(-1/2) `[..., N, N]` for points `[..., N, 2]`, in complex128.

    Eigenvectors have no gradient where eigenvalues repeat, as all do at half-wave spacing. The
    root's own derivatives have no such pole, so they are added as terms of value zero.
    """
    matrix = coupling_matrix(coupling, points)
    values, vectors = torch.linalg.eigh(matrix.detach())
    check_regular(coupling, values[..., 0], "at these positions")
    row, column = values.sqrt()[..., None, :], values.sqrt()[..., :, None]
    root = vectors / row @ vectors.mT
    if not (matrix.requires_grad or transformed()):
        return root.to(torch.complex128)
    rise = vectors.mT @ (matrix - matrix.detach()) @ vectors / (row + column)  # that of C^(1/2)

    def second_order(rise: Tensor) -> Tensor:
        bend = rise @ rise / (row + column) + rise / row @ rise
        return vectors @ (bend / (row * column)) @ vectors.mT

    root = root - vectors @ (rise / (row * column)) @ vectors.mT
    return amended(root, 2, second_order, rise).to(torch.complex128)
