"""A solution in one line of text, and as a short table for notebooks."""

from collections.abc import Callable

from torch import Tensor

from fastorch.io.html_tables import html_table
from fastorch.model.solution import Answer, gap_to
from fastorch.model.work import Work
from fastorch.solvers.rescore import PROMISED

_MAX_SAMPLES, _MAX_NUMBERS, _MAX_USERS = 6, 6, 3
Column = Callable[[int], str]


def solution_text(solution: Answer) -> str:
    """The solution's one-line `repr`."""
    quantity, mean = _summary(solution)
    return (
        f"Solution(method={solution.method!r}, samples={solution.value.numel()}, "
        f"mean {quantity}={mean}, "
        f"converged={int(solution.converged.sum())}, seconds={solution.seconds:.3g})"
    )


def solution_html(solution: Answer) -> str:
    """An HTML table with the means, and a row for each of the first and last samples."""
    count, columns = solution.value.numel(), _columns(solution)
    quantity, mean = _summary(solution)
    caption = (
        f"{solution.method} on {count:,} sample{'s' * (count != 1)}: mean {quantity}={mean}, "
        f"converged={int(solution.converged.sum())}"
    )
    heads = [head for head, _ in columns]
    notes = [f"Also chosen: {', '.join(solution.variables)}"] * bool(solution.variables)
    return html_table(
        caption, heads, count, lambda n: [cell(n) for _, cell in columns], _MAX_SAMPLES, notes
    )


def _number(value: float) -> str:
    return f"{value:{'.4g' if 0 < abs(value) < 0.01 else '.4f'}}"


def _measure(work: Work) -> tuple[str, str]:
    return ("capacity", "bit/s/Hz") if work.uplink_capacity else work.goal.describe()


def _summary(solution: Answer) -> tuple[str, str]:
    """The name of the quantity, and a text with its mean and any qualifications."""
    quantity, unit = _measure(Work.of(solution.problem))
    mean = f"{_number(solution.value.mean().item())} {unit}".rstrip()
    if solution.fresh_value is not None:
        mean += f" ({solution.fresh_value.mean().item():.4f} on fresh members)"
    if PROMISED in solution.info:
        mean += f" ({solution.info[PROMISED].mean().item():.4f} promised by the estimate)"
    if solution.upper_bound is not None:
        mean += f", mean gap={gap_to(solution, solution.upper_bound).mean().item():.4f}"
    if solution.slack:
        mean += f", feasible={int(solution.feasible.sum())}"
    if solution.optimal.any():
        mean += f", proven optimal={int(solution.optimal.sum())}"
    return quantity, mean


def _columns(solution: Answer) -> list[tuple[str, Column]]:
    work = Work.of(solution.problem)
    quantity, unit = _measure(work)

    def of(tensor: Tensor, sample: int) -> Tensor:
        return tensor[sample] if solution.problem.paths.batched else tensor

    def numbers(tensor: Tensor) -> Column:
        return lambda n: _number(of(tensor, n).item())

    def listed(tensor: Tensor) -> Column:
        return lambda n: _listed(of(tensor, n))

    def of_user(tensor: Tensor, user: int) -> Column:
        return lambda n: _listed(of(tensor, n)[user][of(solution.mask, n)[user]])

    def status(n: int) -> str:
        if not of(solution.feasible, n):
            return "not feasible"
        if of(solution.optimal, n):
            return "proven optimal"
        return "converged" if of(solution.converged, n) else "not converged"

    columns = [("sample", str), (quantity + f" ({unit})" * bool(unit), numbers(solution.value))]
    if solution.upper_bound is not None:
        columns.append(("gap", numbers(gap_to(solution, solution.upper_bound))))
    if work.goal.has_rates and solution.rates is not None:
        columns.append(("rates (bit/s/Hz)", listed(solution.rates)))
    moving = [user for user in range(len(work.users)) if work.layout.regions[user]]
    for user in moving[:_MAX_USERS]:
        name = f"user {user}" + f" of {len(work.users)}" * (len(moving) > _MAX_USERS)
        if solution.ports is not None and (solution.ports[..., user, 0] >= 0).all():
            columns.append((f"{name}: ports", of_user(solution.ports, user)))
        else:
            columns.append((f"{name}: positions (λ)", of_user(solution.positions, user)))
    if solution.bs_ports is not None and (solution.bs_ports >= 0).all():
        columns.append(("base station: ports", listed(solution.bs_ports)))
    elif solution.bs_positions is not None:
        columns.append(("base station: positions (λ)", listed(solution.bs_positions)))
    return [*columns, ("status", status)]


def _listed(values: Tensor) -> str:
    """Format the first few numbers `[K]` or points `[K, 2]`."""
    style, most = ".2f" if values.is_floating_point() else "d", _MAX_NUMBERS // values.ndim
    texts = [
        f"({entry[0]:.2f}, {entry[1]:.2f})" if values.ndim > 1 else f"{entry:{style}}"
        for entry in values[:most].tolist()
    ]
    return ", ".join(texts + ["…"] * (len(values) > most))
