"""Four published antenna-placement problems: a user's torch functions, and independent scorers.

They are written from the papers' equations. Each `score_NAME` uses NumPy alone, and gives the value
of one answer and whether it is feasible. `published.py` states the problems.
"""

import numpy as np
import torch

# 1. Least peak sidelobe of a line of equal antennas, whose ends are fixed. In dB; less is better.


def peak_sidelobe(bs_positions, size):
    u = torch.linspace(1.5 / size, 1, int(16 * size), dtype=torch.float64)
    pattern = torch.exp(2j * torch.pi * bs_positions[..., None] * u).mean(1)
    return 20 * pattern.abs().amax(-1).log10()


def score_sidelobes(x, size):
    x, u = np.sort(x), np.linspace(1.5 / size, 1, int(400 * size))
    level = 20 * np.log10(np.abs(np.exp(2j * np.pi * np.outer(u, x)).mean(1)).max())
    return level, bool(np.diff(x).min() > 0.5 - 1e-6 and abs(x[0]) + abs(x[-1] - size) < 1e-6)


# 2. Pinches on one waveguide with two modes, for two users. Sum rate in bit/s/Hz.
# Lengths are in wavelengths at 28 GHz. `index` and `modes` are the effective indices of the pinches
# and of the guide.

WAVE = 3e8 / 28e9
GUIDE, COUPLER, SNR_DB = 20 / WAVE, 6e-3 / WAVE, 114.0


def two_modes(bs_positions, index, user, modes):  # [R, M], [R, M], [R, U, 3], [R, 2]
    bs_positions, order = bs_positions.sort()  # the wave meets them in turn
    index = index.gather(1, order)
    detuned = torch.pi * COUPLER * (index[..., None] - modes[:, None])
    angle = (detuned**2 + (torch.pi / 6) ** 2).sqrt()
    share = torch.pi / 6 * angle.sin() / angle
    left = (1 - share**2).sqrt()
    phase = detuned + 2 * torch.pi * modes[:, None] * bs_positions[..., None]
    sent = share * left.cumprod(1) / left * torch.exp(-1j * phase)
    r = ((bs_positions[:, None] - user[..., :1]) ** 2 + user[..., 1:].square().sum(-1, True)).sqrt()
    h = (torch.exp(-2j * torch.pi * r) / (4 * torch.pi * r)) @ sent  # [R, U, 2]
    return h[..., None]


def multimode_channel(x, index, user, modes):
    h, power = np.zeros((len(user), 2), complex), np.ones(2)
    for n in np.argsort(x):
        delta, kappa = 2 * np.pi * (index[n] - modes), np.pi / 6 / COUPLER
        rate = np.hypot(kappa, delta / 2)
        out = kappa / rate * np.sin(rate * COUPLER) * np.exp(-0.5j * delta * COUPLER)
        r = np.linalg.norm(user - [x[n], 0, 0], axis=1)
        guided = out * np.sqrt(power) * np.exp(-2j * np.pi * modes * x[n])
        h += np.outer(np.exp(-2j * np.pi * r) / (4 * np.pi * r), guided)
        power = power * (1 - abs(out) ** 2)
    return h


def score_multimode(x, index, beams, user, modes):
    """`beams` is [mode, user], over the noise's amplitude."""
    heard = abs(multimode_channel(x, index, user, modes) @ beams) ** 2
    rate = np.log2((1 + heard.sum(1)) / (1 + heard.sum(1) - heard.diagonal())).sum()
    ok = np.diff(np.sort(x)).min() > 0.5 - 1e-6 and x.min() > -1e-6 and x.max() < GUIDE + 1e-6
    ok = ok and index.min() > modes.min() - 1e-9 and index.max() < modes.max() + 1e-9
    return rate, bool(ok and (abs(beams) ** 2).sum() <= 10 ** (SNR_DB / 10) * (1 + 1e-6))


# 3. Over-the-air computation: the least total power, in W, at which the mean has an error of 0.06.

NOISE, PEAK, ERROR = 1e-3, 0.2, 0.06


def energy(amp):  # [R, U], over the noise's amplitude
    return NOISE * amp.abs().square().sum(-1)


def accurate(channel, amp):
    g = channel[..., 0] * amp[..., None]  # [R, U, M]
    users = g.shape[1]
    left = torch.linalg.inv(torch.eye(users) + g.conj() @ g.mT)  # of the MMSE combiner
    return ERROR - left.sum((1, 2)).real / users**2


def score_aircomp(x, amp, gain, sine):
    """`amp` is in square roots of W. The error may pass its limit by 1e-6."""
    g = (gain * np.exp(2j * np.pi * x[:, None, None] * sine)).sum(-1) * amp
    want = np.full(len(amp), 1 / len(amp))
    m = np.linalg.solve(g @ g.conj().T + NOISE * np.eye(len(x)), g @ want)
    error = (abs(m.conj() @ g - want) ** 2).sum() + NOISE * (abs(m) ** 2).sum()
    ok = np.diff(np.sort(x)).min() > 0.5 - 1e-6 and x.min() > -1e-6 and x.max() < 5 + 1e-6
    return (abs(amp) ** 2).sum(), bool(
        ok and error <= ERROR + 1e-6 and abs(amp).max() ** 2 <= PEAK + 1e-9
    )


# 4. Cells with one pinch and one user each: the least total power, in dBm, for 1 bit/s/Hz each.
# Lengths are in wavelengths. `feed` [M, 2] is where each guide begins; its length is `length`.

SINR, CELL_NOISE_DBM = 1.0, -70.0


def total_power(channel):
    gain = channel[..., 0].abs().square()  # [R, U, M]
    wanted = gain.diagonal(dim1=1, dim2=2)
    power = torch.linalg.solve((1 + 1 / SINR) * wanted.diag_embed() - gain, torch.ones_like(wanted))
    total = CELL_NOISE_DBM + 10 * power.abs().sum(-1).log10()
    return total.where((power > 0).all(-1), torch.inf)


def score_multicell(x, user, feed, length):
    """Infinite where no powers give every user the rate."""
    pinch = np.column_stack([x, feed[:, 1], 0 * x])
    gain = 1 / (4 * np.pi * np.linalg.norm(user[:, None] - pinch, axis=-1)) ** 2
    cross = SINR * (gain / gain.diagonal()[:, None] - np.eye(len(x)))
    if abs(np.linalg.eigvals(cross)).max() >= 1:
        return np.inf, False
    power = np.linalg.solve(np.eye(len(x)) - cross, SINR / gain.diagonal())
    inside = (x > feed[:, 0] - 1e-6).all() and (x < feed[:, 0] + length + 1e-6).all()
    return CELL_NOISE_DBM + 10 * np.log10(power.sum()), bool(inside)
