"""The two ends of a link and a path's response at them, for the pursuit and the sampler."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from fastorch.kernels.algebra import phasor, zero
from fastorch.kernels.blocks import Block
from fastorch.kernels.lanes import conj, constant, fma, imag, make_complex, real
from fastorch.kernels.runtime import inlined, uncounted


class End(NamedTuple):
    """One end of the link (the base station's antennas or the probes), with a direction grid."""

    points: NDArray[Any]  # [n]
    grid: NDArray[Any]  # [nx·ny], the centres of equal cells that cover [−1, 1]²
    visible: NDArray[Any]  # [nx·ny], whether any direction lies in the cell
    matched: NDArray[Any]  # [block, n], the conjugate responses of the first block of cells
    turn: NDArray[Any]  # [n], the factor from each block's responses to the next one's
    nx: int
    ny: int
    width_x: float  # the change in cosine that shifts the phases by 1 radian RMS; 0 if none does
    width_y: float


@inlined
def in_lanes(like: Any, number: complex) -> Any:
    """Return the complex `number` in every lane, in the precision of `like`."""
    return make_complex(constant(like, number.real), number.imag)


@uncounted
def respond(out: Block, points: NDArray[Any], direction: Any) -> None:
    """Set out[n] = exp(j2π points[n]·direction)."""
    for n in range(len(points)):
        along = constant(direction, points[n].real)
        out[n] = phasor(fma(along, real(direction), points[n].imag * imag(direction)), True)


@uncounted
def match(pilots: Block, left: Block, right: Block) -> Any:
    """Return the matched filter's output Σ y[m, t] conj(left[m] right[t])."""
    total = zero(left[0])
    for t in range(pilots.shape[1]):
        beam = zero(total)
        for m in range(pilots.shape[0]):
            beam += pilots[m, t] * conj(left[m])
        total += beam * conj(right[t])
    return total
