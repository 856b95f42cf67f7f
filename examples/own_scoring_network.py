"""A scoring network of your own, trained by policy gradient for downlink zero forcing.

From the command line: fastorch train train/zero_forcing.toml --model FILE:Scoring --out runs/own
"""

import tempfile

import torch
from torch import nn

import fastorch as ft


class Scoring(nn.Module):
    """It sees each candidate's vector v, against K = (I + H^H H)⁻¹ of the antennas placed."""

    def __init__(self, width=32):
        super().__init__()
        self.each_user = nn.Sequential(nn.Linear(4, width), nn.ReLU())
        self.all_users = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))

    def score(self, candidates):
        v, placed = candidates.vectors[:, 0], candidates.placed[:, 0]  # [R, C, U], [R, M, U]
        k = torch.linalg.inv(torch.eye(v.shape[-1]) + placed.mH @ placed)
        gain = (v @ k * v.conj()).sum(-1, keepdim=True)
        seen = torch.broadcast_tensors(v**2, (v @ k) ** 2, gain, k.diagonal(0, 1, 2)[:, None])
        inputs = (torch.stack(seen, -1).abs() + 1e-3).log().float()
        return 8 * self.all_users(self.each_user(inputs).mean(2))[..., 0]

    def forward(self, problem):
        return ft.place_antennas(problem, self.score)

    def loss(self, problem):
        return ft.policy_loss(problem, ft.place_antennas(problem, self.score, rollouts=8))


SETTING = {
    "users": 3,
    "antennas": 1,
    "fixed_users": True,
    "bs_antennas": 4,
    "bs_size": 6,
    "bs_min_spacing": 0.5,
    "objective": "zf",
    "downlink": True,
}


def main(steps=400, batch=32):
    """The share of `auto`'s gain over `fixed` on unseen channels, before and after training."""
    unseen = next(iter(ft.ProblemDataset(SETTING, batch=256, seed=1)))
    fixed, auto = (ft.solve(unseen, method).value.mean() for method in ("fixed", "auto"))

    def share(network):
        return float((ft.solve(unseen, network).value.mean() - fixed) / (auto - fixed))

    torch.manual_seed(0)
    network = Scoring()
    before = share(network)
    config = {"steps": steps, "batch": batch, "learning_rate": 0.01, "setting": SETTING}
    with tempfile.TemporaryDirectory() as folder:
        ft.train(config, folder, model=network)
    return before, share(network)


if __name__ == "__main__":
    print("{:.0%} of auto's gain before training, and {:.0%} after".format(*main()))
