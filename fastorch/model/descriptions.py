"""A problem in words, for headings and for messages about what a method does not cover."""

from fastorch.channels.capabilities import channel_functions, require_channel
from fastorch.errors import NotApplicableError, warn
from fastorch.geometry.beams import Beams
from fastorch.model.work import Work


def objective_name(problem: Work) -> str:
    """The objective as a message names it."""
    callees = problem.goal.callees
    return str(callees[0]) if callees else f"objective {problem.objective!r}"


def title_of(problem: Work) -> str:
    """Name the value for a heading, such as "Sum capacity" or "Sum rate (zf, downlink)"."""
    goal, members = problem.goal, problem.members
    quantity = goal.describe()[0]
    named = quantity.endswith("sum rate") and not goal.callees
    notes = [goal.name] * named + ["downlink"] * problem.downlink
    if members.is_ensemble:
        outage = "mean" if members.quantile is None else f"{100 * members.quantile:g}% outage"
        notes.append(f"{outage} of {members.count} members")
    quantity = quantity if goal.callees else quantity.capitalize()
    return quantity + (f" ({', '.join(notes)})" if notes else "")


def require_plain(problem: Work, subject: str, remedy: str) -> None:
    """Raise unless the problem is `plain`, so that no method silently solves a different one."""
    require_channel(problem.paths, subject, remedy)
    if problem.joint:
        raise NotApplicableError(f"{subject} does not cover variables or constraints; {remedy}")
    if problem.members.is_ensemble or problem.coupled:
        effect = "mutual coupling" if problem.coupled else "an ensemble"
        raise NotApplicableError(f"{subject} does not cover {effect}; {remedy}")
    if not problem.plain:
        link = "a downlink" if problem.downlink else "an uplink"
        raise NotApplicableError(
            f"{subject} covers only the unweighted sum capacity of an uplink, and this is "
            f"{objective_name(problem)} on {link}; {remedy}"
        )


def warn_of_shared_beams(problem: Work) -> None:
    """Warn of `Beams` on an ensemble that do not say whether its members share them."""
    for name, variable in problem.variables.items() if problem.members.is_ensemble else ():
        if isinstance(variable, Beams) and variable.per is None:
            warn(
                f"all members of the ensemble share the beams {name!r}, whereas built-in precoders "
                'adapt to each; give Beams(..., per="member") for beams that follow the channel, '
                'or per="sample" to keep them shared'
            )


def unused_variables(problem: Work) -> list[str]:
    """The variables that no channel, objective or constraint can read."""
    callees = [*channel_functions(problem.paths), *problem._constraints.values()]
    return [
        name
        for name in problem.variables
        if not (problem.goal.reads_variable(name) or any(f.names(name) for f in callees))
    ]
