"""What XLA can compile as one CPU kernel, with its loops and branches, and how to ask for that.

Each kernel takes 10 to 20 ms to compile and 50 ns to launch, however little it does. XLA merges
only loops over a few hundred bytes by itself, and marks them with the attribute that is set here.
It aborts on a marked call that needs a library or another device.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

ir = mlir.ir
# MLIR's own types leave out most of their methods.
Operation: TypeAlias = Any
Block: TypeAlias = Any
Value: TypeAlias = Any

# The attribute is XLA's own, so it is set only in the releases that are tested with it.
_TESTED = jax.__version_info__[:2] == (0, 10)
_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
# From this many entries on, XLA hands a reduction to a library.
_LARGE = 4096
# The operations for which XLA emits the code itself. Of the products, those with a vector.
_EMITTED = re.compile(
    r"func\..*|\w+hlo\.(abs|add|and|broadcast_in_dim|case|ceil|clamp|compare|concatenate"
    "|constant|convert|divide|dot_general|dynamic_slice|dynamic_update_slice|exponential(_minus_one)?"
    "|iota|is_finite|log(_plus_one)?|maximum|minimum|multiply|negate|not|or|pad|power|reduce"
    "|reshape|return|r?sqrt|select|sign|slice|square|subtract|transpose|(get_)?tuple(_element)?"
    "|while)"
)


def can_fuse(*sizes: object) -> bool:
    """Whether arrays of these sizes fit in one kernel."""
    return _TESTED and all(isinstance(size, int) and 0 < size < _LARGE for size in sizes)


def _is_small(value: Value) -> bool:
    if isinstance(kind := value.type, ir.RankedTensorType):
        return can_fuse(math.prod(kind.shape))
    return isinstance(kind, ir.TupleType)  # whose parts are seen where they are used


class Kernels:
    """The functions of a program that is being lowered."""

    def __init__(self, module: mlir.ModuleContext) -> None:
        self._module = module
        self._fitting: dict[str, bool] = {}

    def body(self, call: Operation) -> Block:
        """The block of the function that is called."""
        function: Operation = self._module.symbol_table[call.attributes["callee"].value]
        return function.regions[0].blocks[0]

    def fits(self, op: Operation) -> bool:
        """Whether an operation, and all that it holds or calls, can go into a kernel."""
        name = op.operation.name
        if not (_EMITTED.fullmatch(name) and all(map(_is_small, (*op.operands, *op.results)))):
            return False
        if name == "stablehlo.dot_general":
            return op.result.type.rank < 2
        if name != "func.call":
            return all(self.fits(inner) for region in op.regions for inner in region.blocks[0])
        if (callee := op.attributes["callee"].value) not in self._fitting:
            self._fitting[callee] = all(map(self.fits, self.body(op)))
        return self._fitting[callee]

    def define(self, name: str, parameters: list, results: list, body: Callable) -> str:
        """Add a function of these types, which returns `body` of its arguments. Give its name."""
        function: Operation = func.FuncOp(name, (parameters, results), ip=self._module.ip)
        function.attributes["sym_visibility"] = ir.StringAttr.get("private")
        symbol = self._module.symbol_table.insert(function)  # which makes the name unique
        with ir.InsertionPoint(function.add_entry_block()):
            func.ReturnOp(body(*function.arguments))
        return symbol.value

    def call(self, arguments: Sequence[Value], results: list, body: Callable) -> list:
        """`body` of the arguments, as one kernel. `results` are the types that it returns.

        XLA also aborts on a parameter that its own simplifications have left unused. So the only
        parameter is a tuple of the arguments and a flag, and the flag is returned.
        """
        flag_type = ir.RankedTensorType.get([], ir.IntegerType.get_signless(1))

        def unpack(packed: Value) -> list:
            count = len(arguments) + 1
            *parts, flag = (stablehlo.get_tuple_element(packed, i) for i in range(count))
            return [*body(*parts), flag]

        flag = stablehlo.constant(ir.DenseElementsAttr.get([ir.BoolAttr.get(True)], flag_type))
        packed, outputs = stablehlo.tuple([*arguments, flag]), [*results, flag_type]
        name = self.define("unpack", [packed.type], outputs, unpack)
        marked = func.CallOp(outputs, name, [packed])
        marks: Any = {key: ir.StringAttr.get(text) for key, text in _MARKS.items()}
        marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
        return list(marked.results)[:-1]
