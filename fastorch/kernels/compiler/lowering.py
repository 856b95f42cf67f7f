"""Numba's translation to LLVM, without the instructions that LLVM would only delete again.

Numba passes a tuple as all the numbers in it, gives each variable a stack slot, and at every use
takes the value apart in search of references to count. For a tuple of twenty blocks, which has
none, that is most of the code.
"""

from collections import Counter
from functools import cache
from typing import Any

from numba.core import cgutils, ir, types
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import default_manager, models
from numba.core.lowering import Lower
from numba.core.runtime.context import NRTContext
from numba.core.typed_passes import NativeLowering
from numba.extending import register_model


@cache
def is_counted(kind: Any) -> bool:
    """Whether values of this type hold references."""
    return default_manager[kind].contains_nrt_meminfo()


def _slot(builder: Any, value: Any) -> Any:
    with builder.goto_entry_block():
        address = builder.alloca(value.type)
    builder.store(value, address)
    return address


class _ByAddress(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def from_argument(self, builder: Any, address: Any) -> Any:
        value = builder.load(address)
        value.home = address
        return value

    def as_argument(self, builder: Any, value: Any) -> Any:
        """Tuples never change, so one that was passed in is passed on without a copy."""
        return value.home if hasattr(value, "home") else _slot(builder, value)


@register_model(types.NamedTuple)
def _tuple_model(manager: Any, kind: Any) -> Any:
    """This holds for the whole process, so other packages' tuples keep Numba's model."""
    ours = kind.instance_class.__module__.startswith("fastorch.")
    large = not all(isinstance(member, types.Number) for member in kind)
    return (_ByAddress if ours and large else models.TupleModel)(manager, kind)


class _References(NRTContext):
    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> list[Any]:
        model = default_manager[kind]
        found = [(kind, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
        for member, get in model.traverse(builder):
            if is_counted(member):
                found += self.get_meminfos(builder, member, get(value))
        return found


class _Variables(Lower):
    """Keeps what it can in registers, and counts no reference that the caller holds anyway."""

    def init(self) -> None:
        super().init()
        self.context.nrt = _References(self.context, self.context.enable_nrt)
        lines = [line for block in self.blocks.values() for line in block.find_insts(ir.Assign)]
        steady = set() if self.generator_info else self._set_once_before_use(lines)
        self._borrowed = steady & {
            line.target.name
            for line in lines
            if isinstance(line.value, ir.Arg)
            and self.fndesc.argtypes[line.value.index] == self.typeof(line.target.name)
        }
        self._singly_assigned_vars |= set(filter(self._owns_nothing, steady))

    def _set_once_before_use(self, lines: list[Any]) -> set[str]:
        lifetime = self.func_ir.variable_lifetime
        dominators, (uses, definitions) = lifetime.cfg.dominators(), lifetime.usedefs
        homes = {name: label for label, names in definitions.items() for name in names}
        counts = Counter(line.target.name for line in lines)
        names = {name for name, count in counts.items() if count == 1}
        for label, used in uses.items():  # blocks are translated in the order of their labels
            ahead = {other for other in dominators.get(label, ()) if other < label}
            names -= {name for name in used if homes.get(name) not in ahead}
        return names

    def _owns_nothing(self, name: str) -> bool:
        counted = self.context.enable_nrt and is_counted(self.typeof(name))
        return name in self._borrowed or not counted

    def lower_assign(self, kind: Any, line: Any) -> Any:
        if line.target.name in self._borrowed:
            return self.fnargs[line.value.index]
        return super().lower_assign(kind, line)

    def lower_block(self, block: Any) -> None:
        block.body = [
            line
            for line in block.body
            if not (isinstance(line, ir.Del) and self._owns_nothing(line.value))
        ]
        super().lower_block(block)


class _Loops(_Variables):
    """A `for` over a range in twenty instructions; Numba's has a hundred. Its structs are kept."""

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        operation = expression.op
        if operation == "call" and kind == types.range_state64_type:
            called = self.typeof(expression.func.name)
            if getattr(called, "typing_key", None) is range and len(expression.args) in (1, 2):
                return self._range(expression.args)
        elif operation == "getiter" and kind == types.range_iter64_type:
            if ends := getattr(self.loadvar(expression.value.name), "ends", None):
                return self._iterator(*ends)
        elif (
            operation == "iternext"
            and self.typeof(expression.value.name) == types.range_iter64_type
        ):
            return self._next(self.loadvar(expression.value.name))
        elif operation in ("pair_first", "pair_second") and not is_counted(kind):
            pair = self.loadvar(expression.value.name)
            return self.builder.extract_value(pair, int(operation == "pair_second"))
        return super().lower_expr(kind, expression)

    def _range(self, arguments: list[Any]) -> Any:
        given = [
            self.context.cast(self.builder, self.loadvar(a.name), self.typeof(a.name), types.int64)
            for a in arguments
        ]
        whole = given[0].type
        ends = [whole(0), *given][-2:]
        value = cgutils.make_anonymous_struct(self.builder, [*ends, whole(1)])
        value.ends = ends
        return value

    def _iterator(self, start: Any, stop: Any) -> Any:
        builder = self.builder
        at, left = _slot(builder, start), _slot(builder, builder.sub(stop, start))
        return cgutils.make_anonymous_struct(builder, [at, stop, start.type(1), left])

    def _next(self, iterator: Any) -> Any:
        builder = self.builder
        at, step, left = (builder.extract_value(iterator, field) for field in (0, 2, 3))
        number, count = builder.load(at), builder.load(left)
        more = builder.icmp_signed(">", count, count.type(0))
        with builder.if_then(more):
            builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
            builder.store(builder.add(number, step, flags=["nsw"]), at)
        return cgutils.make_anonymous_struct(builder, [number, more])


@register_pass(mutates_CFG=True, analysis_only=False)
class LeanLowering(NativeLowering):
    _name = "fastorch_lowering"
    lowering_class = _Loops
