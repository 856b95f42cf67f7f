"""`Predictor.forward` on the CPU: the loop over users in NumPy, and each pass in a kernel."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from fastorch.channels.plane_waves import receive_factor
from fastorch.geometry.arrays import Region
from fastorch.kernels.predictor.forms import Numbers
from fastorch.kernels.predictor.place import Pass, place
from fastorch.learning.networks.lines.features import place_count
from fastorch.learning.networks.lines.network import Predictor
from fastorch.model.work import Work
from fastorch.tensors import one_thread


def predict(model: Predictor, problem: Work, lines: list[Region], start: Tensor) -> Tensor:
    """Return positions `[B, U, N]` that are not yet projected, starting from `start` `[U, N]`."""
    layers = [module for module in model.modules() if isinstance(module, nn.Linear)]
    weights = tuple(layer.weight.numpy(force=True).astype(float) for layer in layers)
    biases = tuple(
        np.zeros(layer.out_features)
        if layer.bias is None
        else layer.bias.numpy(force=True).astype(float)
        for layer in layers
    )
    with one_thread():
        receive, power = receive_factor(problem).resolve_conj().numpy(), problem.power.numpy()
        cosines, mask = problem.waves.departure[..., 0].numpy(), problem.mask.numpy()
    shapes = np.array([(line.antennas, line.extent[0], line.gap) for line in lines])
    grid = torch.linspace(0, 1, place_count(shapes[:, 1].max())).double().numpy()
    positions = np.repeat(start.numpy()[None], len(problem), 0)
    streams = receive @ _steering(cosines, positions, mask)
    streams *= np.sqrt(power / shapes[:, 0])[..., None, None]
    strength = (abs(problem.waves.gain.resolve_conj().numpy()) ** 2).sum(-1) * power
    for pass_index in range(model.architecture.passes):
        for user in np.argsort(-strength, -1, kind="stable").T:
            index = np.arange(len(problem)), user
            streams[index] = 0
            others = streams.swapaxes(1, 2).reshape(len(problem), receive.shape[2], -1)
            noise = np.linalg.cholesky(others @ _adjoint(others) + np.eye(others.shape[1]))
            whitened = np.linalg.solve(noise, receive[index])
            gram, placed = _adjoint(whitened) @ whitened, positions[index]
            if pass_index:
                form = _reciprocal_form(
                    gram, _steering(cosines[index], placed, mask[user]), power[index]
                )
            else:
                form = _ideal_form(gram, shapes[user, :1], power[index])
            job = Pass(
                np.ascontiguousarray(form), cosines[index], shapes[user], placed, grid, pass_index
            )
            place(job, weights, biases, torch.get_num_threads())
            positions[index], columns = placed, _steering(cosines[index], placed, mask[user])
            gains, modes = np.linalg.eigh(_adjoint(columns) @ gram @ columns)
            streams[index] = (
                receive[index] @ columns @ modes * np.sqrt(_powers(gains, power[index]))[:, None]
            )
    return torch.from_numpy(positions)


def _adjoint(matrix: Numbers) -> Numbers:
    return matrix.conj().mT


def _steering(cosines: Numbers, positions: Numbers, mask: Numbers) -> Numbers:
    return np.exp(2j * math.pi * cosines[..., None] * positions[..., None, :]) * mask[..., None, :]


def _powers(gains: Numbers, power: Numbers) -> Numbers:
    """The NumPy version of `mode_powers`, for gains in ascending order."""
    best = np.maximum(gains[:, -1:], 1e-280)
    usable = gains > np.maximum(1e-15 * best, 1e-280)
    floors = np.where(usable, 1 / np.where(usable, gains, 1) - 1 / best, 1e300)
    levels = (power[:, None] + floors[:, ::-1].cumsum(-1)) / np.arange(1, gains.shape[1] + 1)
    return np.maximum(levels.min(-1, keepdims=True) - floors, 0) * usable


def _reciprocal_form(gram: Numbers, transmit: Numbers, power: Numbers) -> Numbers:
    """The NumPy version of `reciprocal_form` with `extend=True`."""
    images = gram @ transmit
    gains, modes = np.linalg.eigh(_adjoint(transmit) @ images)
    powers = _powers(gains, power)
    least = powers.min(-1, keepdims=True)
    responses = images @ modes * np.sqrt((powers - least) / np.where(powers > 0, gains, 1))[:, None]
    return responses @ _adjoint(responses) + least[..., None] * gram


def _ideal_form(gram: Numbers, antennas: Numbers, power: Numbers) -> Numbers:
    """The NumPy version of `ideal_form`."""
    gains, modes = np.linalg.eigh(gram)
    gains, reached = np.maximum(gains, 0), np.arange(gram.shape[-1], 0, -1) <= antennas
    powers = _powers(gains * reached * antennas, power)
    least = np.where(reached, powers, np.inf).min(-1, keepdims=True)
    return modes * (gains * np.maximum(powers, least))[:, None] @ _adjoint(modes)
