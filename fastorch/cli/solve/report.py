"""`fastorch solve`: the answer as a table or as JSON."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from textwrap import fill
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.bounds.upper import looseness
from fastorch.io.reading.source import Labelled
from fastorch.model.descriptions import title_of
from fastorch.model.work import Work
from fastorch.objectives.registry import label_of
from fastorch.solvers.baselines.holding import baselines_hold_anything
from fastorch.solvers.solution import Solution

_MOST_ROWS, _MOST_VALUES = 20, 8
_NOT_ITS_RATES = (
    "Only the value is the function's. In JSON and saved files, rates, capacity and precoder\n"
    "are those of the sum capacity at these positions; --rates gives your own."
)
_NOTHING_HELD = (
    "No antenna moves and no variable has a baseline, so the column fixed is optimised too."
)
_CSI = {
    "perfect": "CSI perfect: powers, precoders and receivers are made anew for each member.",
    "estimate": "CSI estimate: the whole transmission comes from the estimate.",
}


@dataclass(frozen=True)
class Report:
    """A solution beside the fixed arrays' result, with the labels of the file it came from."""

    solution: Solution
    fixed: Solution
    source: Labelled
    uncertain: bool = False
    """Whether the members are draws of an uncertain true channel, so that the CSI matters."""
    with_history: bool = False
    """Whether the method's history is reported, if it has one."""
    note: str = ""
    """A remark to print under the table."""

    def as_json(self) -> str:
        """Return one JSON object with every sample's results."""
        solution = self.solution
        names = (
            "value",
            "fresh_value",
            "rates",
            "positions",
            "converged",
            "feasible",
            "optimal",
            "upper_bound",
            "bs_positions",
            "ports",
            "bs_ports",
        )
        tensors = {
            "capacity": solution.capacity,
            "fixed_capacity": self.fixed.capacity,
            "fixed_value": self.fixed.value,
            "fixed_fresh_value": self.fixed.fresh_value,
            "gap": self._gap,
        }
        tensors |= {name: getattr(solution, name) for name in names}
        record: dict[str, Any] = {name: t.tolist() for name, t in tensors.items() if t is not None}
        for name in [n for n in record if n.endswith(("value", "gap"))]:  # JSON has no infinity
            record[name] = [value if math.isfinite(value) else None for value in record[name]]
        if self._history is not None:
            record["history"] = _listed(self._history)
        if self._work.offers.table:
            record = self._port_facts() | record
        objective = self._work.goal
        if self._work.joint:
            record["fixed_feasible"] = self.fixed.feasible.tolist()
            for key in ("variables", "slack"):
                record[key] = {name: _listed(t) for name, t in getattr(solution, key).items()}
        if objective.callees:
            description = {"quantity": objective.describe()[0], "minimise": objective.sign < 0}
            record |= description
            if solution.rates is not None:
                record["rates_of"] = "objective" if objective.has_rates else "capacity"
        about = {
            "objective": label_of(objective),
            "unit": objective.describe()[1],
            "downlink": self._work.downlink,
            **({"csi": solution.csi} if self.uncertain else {}),
            "samples": self._samples,
            "users": self._users,
            **({"reading": self.source.reading} if self.source.reading else {}),
            "method": solution.method,
            "seconds": solution.seconds,
        }
        return json.dumps(record | about, allow_nan=False)

    def _port_facts(self) -> dict[str, Any]:
        """Return the file's port labels, and each end's default ports: a fixed end uses all."""
        samples, users, rows, columns = self._work.paths.shape
        labels = {"port_labels": self.source.ports, "bs_port_labels": self.source.bs_ports}
        return {
            "ports": [[list(range(columns))] * users] * samples,
            "bs_ports": [list(range(rows))] * samples,
            **{name: names for name, names in labels.items() if names},
        }

    @cached_property
    def _work(self) -> Work:
        return Work.of(self.solution.problem)

    @property
    def _samples(self) -> list[str]:
        return self.source.samples or [str(i) for i in range(len(self.fixed.value))]

    @property
    def _users(self) -> list[str]:
        count = len(self._work.users) * self._work.has_users
        return self.source.users or [str(i) for i in range(count)]

    @property
    def _gap(self) -> Tensor | None:
        return None if self.solution.upper_bound is None else self.solution.gap

    @property
    def _history(self) -> Tensor | None:
        return self.solution.history if self.with_history else None

    @property
    def _extras(self) -> dict[str, Tensor]:
        columns = {
            "upper bound": self.solution.upper_bound,
            "gap": self._gap,
            "fixed, fresh": self.fixed.fresh_value,
            "optimised, fresh": self.solution.fresh_value,
        }
        return {name: values for name, values in columns.items() if values is not None}

    def _row(self, label: str, rows: slice) -> list[str]:
        fixed, reached = (t[rows].mean().item() for t in (self.fixed.value, self.solution.value))
        style = self._style
        if self._work.goal.describe()[1] == "bit/s/Hz":
            gain = f"{reached / fixed - 1:+.1%}" if fixed > 0 else "-"
        else:  # a share of a value in dB, or in an unknown unit, would mean nothing
            gain = f"{reached - fixed:+{style}}" if math.isfinite(reached - fixed) else "-"
        extras = [f"{values[rows].mean():{style}}" for values in self._extras.values()]
        marks = ["*" * bool(unmet[rows].any()) for unmet in self._unmet]
        return [label, f"{marks[0]}{fixed:{style}}", f"{marks[1]}{reached:{style}}", gain, *extras]

    @cached_property
    def _style(self) -> str:
        """The values' format. Four decimals would hide a function's small values, such as watts."""
        small = self._work.goal.callees and self.solution.value.abs().max() < 0.1
        return ".4g" if small else ".4f"

    @cached_property
    def _unmet(self) -> list[Tensor]:
        """`[B]` for the fixed array and for the answer: whether it breaks a constraint."""
        return [~result.feasible & bool(result.slack) for result in (self.fixed, self.solution)]

    def as_table(self) -> str:
        """Return the samples' values as a text table, then the first sample's positions."""
        solution, count = self.solution, len(self.fixed.value)
        table = [["sample", "fixed", "optimised", "gain", *self._extras]]
        table += [
            self._row(name, slice(i, i + 1)) for i, name in enumerate(self._samples[:_MOST_ROWS])
        ]
        if count > _MOST_ROWS:
            table.append([f"({count - _MOST_ROWS} more)", *[""] * (len(table[0]) - 1)])
        if count > 1:
            table.append(self._row("mean", slice(None)))
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        unit = self._work.goal.describe()[1]
        heading = title_of(self._work) + (f" in {unit}" if unit else "")
        heading += ", minimised" * (self._work.goal.raw and self._work.goal.sign < 0)
        lines = [f"{heading} ({solution.method}, {solution.seconds:.2g} s)"]
        lines += ["  ".join(map(str.rjust, row, widths)).rstrip() for row in table]
        lines += [_CSI[solution.csi]] * self.uncertain
        if any(unmet := [int(violated.sum()) for violated in self._unmet]):
            counts = f"{unmet[0]} fixed and {unmet[1]} optimised"
            lines.append(f"* A constraint is not met, on {counts} of {count} samples.")
        lines += [_NOT_ITS_RATES] * (solution.rates is not None and not self._work.goal.has_rates)
        lines += [_NOTHING_HELD] * bool(
            self._work.variables and not baselines_hold_anything(self._work)
        )
        lines += [fill(f"Note: {self.note}.", 88)] * bool(self.note)
        if proven := int(solution.optimal.sum()):
            lines.append(f"Proven optimal on {proven} of {count} samples.")
        if solution.upper_bound is not None and (reasons := looseness(self._work)):
            lines.append(f"The bound is looser than usual: it is {' and '.join(reasons)}.")
        if not self._work.uplink_capacity and self._work.goal.has_rates:
            rates = "  ".join(f"{rate:.4f}" for rate in solution.rates[0])
            lines += ["", f"Users' rates in bit/s/Hz, sample {self._samples[0]}", f"  {rates}"]
        lines += ["", f"Positions in wavelengths, sample {self._samples[0]}"] * bool(
            self._users or solution.bs_positions is not None
        )
        for user, name in enumerate(self._users):
            ports = None if solution.ports is None else solution.ports[0, user]
            lines.append(
                _positions_line(
                    f"user {name}", solution.positions[0, user], ports, self.source.ports
                )
            )
        if solution.bs_positions is not None:
            ports = None if solution.bs_ports is None else solution.bs_ports[0]
            lines.append(
                _positions_line(
                    "base station", solution.bs_positions[0], ports, self.source.bs_ports
                )
            )
        for title, named in (("Variables", solution.variables), ("Slack", solution.slack)):
            lines += ["", f"{title}, sample {self._samples[0]}"] * bool(named)
            lines += [f"  {name}: {_first_values(values[0])}" for name, values in named.items()]
        if self._history is not None:
            history = self._history[0]
            steps = torch.linspace(0, len(history) - 1, _MOST_VALUES).round().long().unique()
            lines += ["", f"History, sample {self._samples[0]}"]
            lines += [f"  iteration {step}: {history[step]:{self._style}}" for step in steps]
        return "\n".join(lines + ["", self.source.reading] * bool(self.source.reading))


def _listed(values: Tensor) -> Any:
    if values.is_complex():
        return {"real": values.real.tolist(), "imag": values.imag.tolist()}
    # JSON has no infinity, and a masked entry is listed as None.
    return np.ma.masked_invalid(values.numpy(force=True)).tolist()


def _first_values(values: Tensor) -> str:
    shown = "  ".join(f"{value:.3g}" for value in values.flatten()[:_MOST_VALUES].tolist())
    return shown + f"  ... of {list(values.shape)}" * (values.numel() > _MOST_VALUES)


def _positions_line(
    name: str, positions: Tensor, ports: Tensor | None, labels: list[str] | None
) -> str:
    places = [f"({p[0]:.3f}, {p[1]:.3f})" if p.ndim else f"{p:.3f}" for p in positions]
    numbers = ""
    if ports is not None:
        counted = ", ".join(map(str, ports.tolist()))
        named = ", ".join(labels[port] for port in ports) if labels else counted
        numbers = f"  (ports {counted}{f'; in the file, {named}' * (named != counted)})"
    return f"  {name}: {'  '.join(places)}{numbers}"
