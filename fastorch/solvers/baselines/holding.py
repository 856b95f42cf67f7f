"""What the methods that do not optimise the positions hold still."""

from fastorch.model.work import Work


def baselines_hold_anything(problem: Work) -> bool:
    """Whether `fixed` holds anything: an antenna that could move, or a variable's baseline."""
    variables = problem.variables.values()
    return any(problem.layout.regions) or any(v.baseline is not None for v in variables)
