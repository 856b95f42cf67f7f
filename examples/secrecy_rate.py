"""Place a base station's antennas for the secrecy rate of one user against an eavesdropper."""

import torch

import fastorch as ft


def secrecy_rate(channel, power):
    """Of the best beam, for user 0 against user 1: log2 of the largest generalised eigenvalue of
    I + P h h^H and I + P e e^H. Only the span of h and e matters, so that is a quadratic's root.
    """
    user, spy = (channel[..., 0] * power[..., None].sqrt()).unbind(-2)
    heard, overheard = (1 + h.abs().square().sum(-1) for h in (user, spy))
    middle = (1 + heard * overheard - torch.linalg.vecdot(user, spy).abs().square()) / 2
    return ((middle + (middle.square() - heard * overheard).sqrt()) / overheard).log2()


def main():
    paths = ft.random_paths(batch=8, users=2, paths=5, seed=0)
    station = ft.FluidArray(4, size=6, min_spacing=0.5)
    problem = ft.Problem(
        paths, ft.FixedArray(1), station, 10, objective=secrecy_rate, downlink=True
    )
    fixed, found = (ft.solve(problem, method).value.mean().item() for method in ("fixed", "auto"))
    print(f"secrecy rate: {fixed:.2f} bit/s/Hz with fixed antennas, {found:.2f} with fluid ones")
    return fixed, found


if __name__ == "__main__":
    main()
