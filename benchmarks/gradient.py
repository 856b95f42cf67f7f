"""Share and CPU time of `gradient` on every line set, and its time as the batch grows."""

import time
import warnings

import fastorch as ft
from benchmarks import reference
from benchmarks.common import CASES, case_problem, header, load_case, row

BATCHES = (1, 64, 512)


def timed(problem: ft.Problem) -> tuple[ft.Solution, str]:
    """The solution, and the CPU milliseconds for each channel."""
    began = time.process_time()
    solution = ft.solve(problem, "gradient")
    return solution, f"{(time.process_time() - began) / len(problem) * 1e3:.0f}"


def main() -> None:
    warnings.simplefilter("ignore", ft.FastorchWarning)  # the table counts the unconverged
    usual = load_case("two_users")
    timed(case_problem(usual, 1))
    header("Set", "Share", "Unconverged", "CPU ms each")
    for name in CASES:
        case = load_case(name)
        solution, each = timed(case_problem(case))
        share = reference.share(solution.capacity.numpy(), case)
        row(f"`{name}`", f"{share:.1%}", int((~solution.converged).sum()), each)
    header("Batch of `two_users`", "CPU ms each")
    for batch in BATCHES:
        row(batch, timed(case_problem(usual, batch))[1])


if __name__ == "__main__":
    main()
