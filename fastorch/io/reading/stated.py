"""The `columns` option, by which the user gives our names to a file's columns or arrays."""

from collections.abc import Iterator, Mapping
from typing import Any

from fastorch.io.interpret import path_names, port_names
from fastorch.io.interpret.vocabulary import quantity, stem
from fastorch.io.reading.options import option

_OTHER_NAMES = ("sigma", "a", "a_real", "a_imag")
"""The arrays of the field-response model and of Sionna that neither vocabulary has."""


def checked(columns: Mapping[str, Any] | None) -> dict[str, str]:
    """Return the option with our names in lower case, and text for each of the file's."""
    stated: dict[str, str] = {}
    for ours, theirs in (columns or {}).items():
        if not is_ours(ours):
            raise ValueError(
                f"{option('columns')} maps our names to the file's, and {ours!r} is none of ours; "
                "the manual lists them under Formats, such as gain_db, phase_deg, aoa_deg, "
                "user and x_mm"
            )
        if theirs and str(theirs) in stated.values():
            raise ValueError(f"{option('columns')} names {theirs!r} twice")
        stated[ours.lower()] = "" if theirs is None else str(theirs)
    return stated


def is_ours(name: str) -> bool:
    """Whether any reader knows this name."""
    return bool(_quantities(name)) or name.lower() in _OTHER_NAMES


def _quantities(name: str) -> list[str]:
    found = (module.canonical_name(name.lower()) for module in (port_names, path_names))
    return [quantity(canonical) for canonical in found if canonical]


def is_of_ports(stated: Mapping[str, str]) -> bool:
    """Whether the user has named `H` or a port's position, and no direction of a path."""
    names = [ours for ours, theirs in stated.items() if theirs]
    return not path_names.has_directions(names) and any(
        port_names.names_the_channel(name) or {"x", "port"} & {*_quantities(name)} for name in names
    )


def is_replaced(name: str, stated: Mapping[str, str]) -> bool:
    """Whether the user has named something else as the quantity that the file's `name` means."""

    def clash(ours: str, theirs: str) -> bool:
        return ours == theirs or (stem(ours) == stem(theirs) and "gain" in (ours, theirs))

    meant = [found for ours in stated for found in _quantities(ours)[:1]]
    return name.lower() in stated or any(clash(a, b) for a in meant for b in _quantities(name))


def renamed(variables: Mapping[str, Any], stated: Mapping[str, str]) -> dict[str, Any]:
    """Return the arrays with the `stated` ones under our names, and without those they replace.

    A struct's field is `struct.field`, or `field` if that is unique. Stated arrays join the gain.
    """
    root = _copied(variables)
    places = {dotted: (scope, name) for dotted, scope, name in _arrays(root, "")}
    chosen = {}
    for ours, theirs in stated.items():
        fitting = [theirs] * (theirs in places) or [p for p in places if p.endswith(f".{theirs}")]
        if theirs and len(fitting) != 1:
            raise ValueError(
                f"{option('columns')} names {theirs!r}, but it has "
                f"{'several' if fitting else 'no'} such arrays; it holds {', '.join(places)}"
            )
        if theirs:
            chosen[ours] = places.pop(fitting[0])
    named = [*((n, scope) for n, (scope, _) in chosen.items())]
    named += [(name, scope) for scope, name in places.values()]
    gains = (s for n, s in named if n in _OTHER_NAMES or "gain" in map(stem, _quantities(n)))
    home = next(gains, named[0][1] if named else root)
    arrays = {ours: scope.pop(name) for ours, (scope, name) in chosen.items()}
    for scope, name in places.values():
        if is_replaced(name, stated):
            del scope[name]
    home.update(arrays)
    return root


def _copied(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {str(n): _copied(v) if isinstance(v, dict) else v for n, v in variables.items()}


def _arrays(scope: dict[str, Any], prefix: str) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Yield each array's dotted name, the struct that holds it, and its name there."""
    for name, value in scope.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}.")
        else:
            yield prefix + name, scope, name
