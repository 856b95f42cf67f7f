"""Mutual coupling between isotropic antennas."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fastorch.errors import check_number, check_positive
from fastorch.tensors import as_array, identity
from fastorch.transforms import transformed, with_added_derivatives

SINGULAR = 1e-11
"""The smallest eigenvalue allowed in C. Below it, rounding shows in the channel's fifth digit."""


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
    # The derivatives of the square root would cancel against the sinc's, so use a series near 0.
    near, angle = squares < 1e-6, (2 * math.pi) ** 2 * squares
    far = torch.sinc(2 * squares.clamp_min(1e-7).sqrt())
    return coupling.efficiency * torch.where(near, 1 + angle * (angle / 120 - 1 / 6), far)


def coupling_matrix(coupling: Coupling, points: Tensor) -> Tensor:
    """The coupling matrix C `[..., N, N]` of antennas at points `[..., N, 2]`."""
    matrix = overlaps(coupling, points, points)
    return matrix + (1 - coupling.efficiency) * identity(matrix)


def check_regular(coupling: Coupling, least: Tensor, where: str) -> None:
    """Raise a `ValueError` if C is singular, judged by its smallest eigenvalues `least`."""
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
    # The first-order change of C^(1/2), in the basis of the eigenvectors.
    root_change = vectors.mT @ (matrix - matrix.detach()) @ vectors / (row + column)

    def second_order(root_change: Tensor) -> Tensor:
        quadratic = root_change @ root_change / (row + column) + root_change / row @ root_change
        return vectors @ (quadratic / (row * column)) @ vectors.mT

    root = root - vectors @ (root_change / (row * column)) @ vectors.mT
    return with_added_derivatives(root, 2, second_order, root_change).to(torch.complex128)
