"""Keeping a subclass from inheriting claims that it may not meet.

A channel or an objective declares what it offers, such as plane waves or a compiled rule. Fast
paths and proofs rely on those claims. A claim describes the methods of the class that makes it, so
a subclass that overrides one of those methods falls back on the safe default. The subclass can make
the claim again itself, or keep all of them with `class Child(Parent, keeps_declarations=True)`.
"""

from collections.abc import Collection
from dataclasses import dataclass


@dataclass(frozen=True)
class Declarations:
    """Which members of a family of classes are claims, and which overrides leave them true."""

    claims: Collection[str]
    """The members whose value in the family's base class is the safe default."""
    harmless: Collection[str]
    """The methods that change no result, such as those that check input or give labels."""
    settings: Collection[str] = ()
    """The plain class attributes that change results, as a method would."""

    def withdraw_inherited(self, subclass: type, base: type, keeps: bool) -> None:
        """Reset each claim that `subclass` inherits from beyond a class that changes behaviour."""
        subclass._keeps_declarations = keeps  # type: ignore[attr-defined]
        keeping = [c for c in subclass.__mro__ if vars(c).get("_keeps_declarations")]
        vouched_for = {ancestor for keeper in keeping for ancestor in keeper.__mro__}
        for claim in self.claims:
            for ancestor in subclass.__mro__:
                if claim in vars(ancestor):
                    break
                if ancestor not in vouched_for and self._overrides(
                    ancestor, subclass, abstract=False
                ):
                    setattr(subclass, claim, vars(base)[claim])
                    break

    def defining_class(self, subclass: type) -> type:
        """The most derived class that decides how `subclass` behaves. It may be `subclass`."""
        changing = (c for c in subclass.__mro__ if self._overrides(c, subclass, abstract=True))
        return next(changing, subclass)

    def _overrides(self, ancestor: type, subclass: type, abstract: bool) -> bool:
        """Whether `ancestor` replaces a member that results depend on.

        Writing an abstract method counts only if `abstract` is True.
        """
        parents = subclass.__mro__[subclass.__mro__.index(ancestor) + 1 :]
        for name, member in vars(ancestor).items():
            if name.startswith("__") or name in self.claims or name in self.harmless:
                continue
            replaced = [vars(parent)[name] for parent in parents if name in vars(parent)][:1]
            if not replaced or (_is_abstract(replaced[0]) and not abstract):
                continue
            is_code = any(callable(m) or hasattr(m, "__get__") for m in (member, *replaced))
            if is_code or (name in self.settings and member != replaced[0]):
                return True
        return False


def _is_abstract(member: object) -> bool:
    return bool(getattr(member, "__isabstractmethod__", False))
