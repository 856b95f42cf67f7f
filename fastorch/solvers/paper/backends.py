"""The choice of back end for penalty-MM's convex step. cvxpylayers does not install everywhere."""

from importlib import import_module

from fastorch.errors import NotApplicableError, check_choice
from fastorch.solvers.paper.majorise import Backend
from fastorch.solvers.paper.native import solve_native


def require_cvxpylayers(user: str, instead: str) -> None:
    """Refuse the feature named `user` if cvxpylayers is missing, with the advice `instead`."""
    try:
        import_module("diffcp")
        import_module("cvxpylayers")
    except ImportError as error:
        raise NotApplicableError(
            f"{user} needs diffcp and cvxpylayers ({error}). They are not installed on Windows or "
            f"on Linux on ARM, where diffcp has no wheel; {instead}, or with a C++ compiler run "
            "'pip install cvxpylayers'"
        ) from error


def backend_named(name: str) -> Backend:
    """Return the back end "torch" or "cvxpylayers", importing the latter only on request."""
    if check_choice("backend", name, ("cvxpylayers", "torch")) == "torch":
        return solve_native
    require_cvxpylayers(
        "penalty-mm's back end 'cvxpylayers'", "set its option backend='torch' for the same steps"
    )
    from fastorch.solvers.paper.conic import solve_conic

    return solve_conic
