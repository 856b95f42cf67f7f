"""What autograd keeps alive, and what `torch.compile` can trace."""

import gc
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import fastorch as ft
from tests.helpers import close, make, tabled

LINE = ft.FluidArray(2, 3, 0.5)
PLACES = [[0.1, 1.2], [0.3, 1.7]]


class Matrices(TorchDispatchMode):
    """Keeps weak references to the memory of all complex tensors that are made."""

    def __init__(self):
        super().__init__()
        self.made = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **kwargs or {})
        if torch.is_tensor(result) and result.is_complex() and result.ndim > 3:
            self.made.append(weakref.ref(result.untyped_storage()))
        return result

    def alive(self):
        return sum(reference() is not None for reference in self.made)


@pytest.mark.parametrize(
    ("function", "changes"),
    [
        (ft.evaluate, {"objective": "mmse", "downlink": True}),
        (ft.rates, {}),
        (ft.capacity, {"users": ft.FluidArray(2, 3, 0.5, coupling=ft.Coupling(efficiency=0.9))}),
    ],
)
def test_backward_frees_the_channels_unless_the_graph_is_retained(function, changes):
    problem = make(2, array=LINE, station=4).replace(**changes)
    positions = torch.tensor(PLACES, dtype=torch.float64, requires_grad=True)
    with Matrices() as matrices:
        loss = function(problem, positions)[..., 0].sum()
    (first,) = torch.autograd.grad(loss, positions, retain_graph=True)
    assert matrices.alive()
    loss.backward()
    close(positions.grad, first)
    if matrices.alive():
        gc.collect()
    assert not matrices.alive()


def test_a_channels_tensors_are_read_within_a_whole_graph():
    def total(paths, table):
        tensors = paths.gain, paths.aoa, paths.departure, paths.delay, paths.blocked, table.values
        return sum(tensor.sum().real for tensor in tensors)

    paths = ft.random_paths(2, delay_spread=5e-8).to(torch.float32)
    table = tabled((ft.FluidArray(1, 1, ports=3), ft.FixedArray(2))).paths
    compiled = torch.compile(total, fullgraph=True, backend="eager")
    close(compiled(paths, table), total(paths, table))
