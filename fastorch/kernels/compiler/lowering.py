"""Numba's lowering to LLVM, without the instructions that LLVM would only delete again.

Numba passes a tuple as all the numbers in it, gives each variable a stack slot, and at every use
takes the value apart in search of references to count. For a tuple of twenty blocks, which holds no
references, that is most of the code.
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
def is_counted(value_type: Any) -> bool:
    """Return whether values of this Numba type hold counted references."""
    return default_manager[value_type].contains_nrt_meminfo()


def _stack_slot(builder: Any, value: Any) -> Any:
    with builder.goto_entry_block():
        address = builder.alloca(value.type)
    builder.store(value, address)
    return address


class _ByAddress(models.TupleModel):
    """A data model that passes a tuple by address."""

    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def from_argument(self, builder: Any, address: Any) -> Any:
        value = builder.load(address)
        value.home = address
        return value

    def as_argument(self, builder: Any, value: Any) -> Any:
        """Return the tuple's address. Tuples are immutable, so an argument needs no copy."""
        return value.home if hasattr(value, "home") else _stack_slot(builder, value)


@register_model(types.NamedTuple)
def _tuple_model(manager: Any, value_type: Any) -> Any:
    """Pass fastorch's large named tuples by address.

    The registration applies to the whole process, so other packages' tuples keep Numba's model.
    """
    ours = value_type.instance_class.__module__.startswith("fastorch.")
    large = not all(isinstance(member, types.Number) for member in value_type)
    return (_ByAddress if ours and large else models.TupleModel)(manager, value_type)


class _References(NRTContext):
    """Looks for references only in the members whose type can hold one."""

    def get_meminfos(self, builder: Any, value_type: Any, value: Any) -> list[Any]:
        model = default_manager[value_type]
        found = (
            [(value_type, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
        )
        for member, get in model.traverse(builder):
            if is_counted(member):
                found += self.get_meminfos(builder, member, get(value))
        return found


class _Variables(Lower):
    """Keeps variables in registers where it can, and counts no reference that the caller holds."""

    def init(self) -> None:
        super().init()
        self.context.nrt = _References(self.context, self.context.enable_nrt)
        statements = [
            statement for block in self.blocks.values() for statement in block.find_insts(ir.Assign)
        ]
        single_assignment = set() if self.generator_info else self._set_once_before_use(statements)
        self._borrowed = single_assignment & {
            statement.target.name
            for statement in statements
            if isinstance(statement.value, ir.Arg)
            and self.fndesc.argtypes[statement.value.index] == self.typeof(statement.target.name)
        }
        self._singly_assigned_vars |= set(filter(self._owns_nothing, single_assignment))

    def _set_once_before_use(self, statements: list[Any]) -> set[str]:
        lifetime = self.func_ir.variable_lifetime
        dominators, (uses, definitions) = lifetime.cfg.dominators(), lifetime.usedefs
        defined_in = {name: label for label, names in definitions.items() for name in names}
        counts = Counter(statement.target.name for statement in statements)
        names = {name for name, count in counts.items() if count == 1}
        for label, used in uses.items():  # blocks are translated in the order of their labels
            ahead = {other for other in dominators.get(label, ()) if other < label}
            names -= {name for name in used if defined_in.get(name) not in ahead}
        return names

    def _owns_nothing(self, name: str) -> bool:
        counted = self.context.enable_nrt and is_counted(self.typeof(name))
        return name in self._borrowed or not counted

    def lower_assign(self, value_type: Any, statement: Any) -> Any:
        if statement.target.name in self._borrowed:
            return self.fnargs[statement.value.index]
        return super().lower_assign(value_type, statement)

    def lower_block(self, block: Any) -> None:
        block.body = [
            statement
            for statement in block.body
            if not (isinstance(statement, ir.Del) and self._owns_nothing(statement.value))
        ]
        super().lower_block(block)


class _Loops(_Variables):
    """Lowers `for` over a range to twenty instructions, not a hundred. It keeps Numba's structs."""

    def lower_expr(self, value_type: Any, expression: Any) -> Any:
        operation = expression.op
        if operation == "call" and value_type == types.range_state64_type:
            called = self.typeof(expression.func.name)
            if getattr(called, "typing_key", None) is range and len(expression.args) in (1, 2):
                return self._range(expression.args)
        elif operation == "getiter" and value_type == types.range_iter64_type:
            if ends := getattr(self.loadvar(expression.value.name), "ends", None):
                return self._iterator(*ends)
        elif (
            operation == "iternext"
            and self.typeof(expression.value.name) == types.range_iter64_type
        ):
            return self._next(self.loadvar(expression.value.name))
        elif operation in ("pair_first", "pair_second") and not is_counted(value_type):
            pair = self.loadvar(expression.value.name)
            return self.builder.extract_value(pair, int(operation == "pair_second"))
        return super().lower_expr(value_type, expression)

    def _range(self, arguments: list[Any]) -> Any:
        given = [
            self.context.cast(self.builder, self.loadvar(a.name), self.typeof(a.name), types.int64)
            for a in arguments
        ]
        integer = given[0].type
        ends = [integer(0), *given][-2:]
        value = cgutils.make_anonymous_struct(self.builder, [*ends, integer(1)])
        value.ends = ends
        return value

    def _iterator(self, start: Any, stop: Any) -> Any:
        builder = self.builder
        index_slot, remaining_slot = (
            _stack_slot(builder, start),
            _stack_slot(builder, builder.sub(stop, start)),
        )
        return cgutils.make_anonymous_struct(
            builder, [index_slot, stop, start.type(1), remaining_slot]
        )

    def _next(self, iterator: Any) -> Any:
        builder = self.builder
        index_slot, step, remaining_slot = (
            builder.extract_value(iterator, field) for field in (0, 2, 3)
        )
        number, count = builder.load(index_slot), builder.load(remaining_slot)
        more = builder.icmp_signed(">", count, count.type(0))
        with builder.if_then(more):
            builder.store(builder.sub(count, count.type(1), flags=["nsw"]), remaining_slot)
            builder.store(builder.add(number, step, flags=["nsw"]), index_slot)
        return cgutils.make_anonymous_struct(builder, [number, more])


@register_pass(mutates_CFG=True, analysis_only=False)
class LeanLowering(NativeLowering):
    """The compiler pass that replaces Numba's `NativeLowering`."""

    _name = "fastorch_lowering"
    lowering_class = _Loops
