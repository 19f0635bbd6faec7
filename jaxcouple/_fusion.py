"""Having XLA compile work on small arrays as one CPU kernel, with its loops and branches.

Each kernel takes about 20 ms to compile and 50 ns to launch, however little it does. XLA merges
only loops over a few hundred bytes by itself, and marks them with the attribute that is set here.
It aborts on a marked call that needs a library or another device. `vmap` and derivatives change
what a call holds, so that is checked last of all, on the lowered code.
"""

import math
import re
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import ad, batching, mlir

P = ParamSpec("P")
T = TypeVar("T")

# The attribute is XLA's own, so it is set only in the releases that are tested with it.
_TESTED = jax.__version_info__[:2] == (0, 10)
_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
# From this many entries on, XLA hands a reduction to a library.
_LARGE = 4096
# The operations for which XLA emits the code itself. Of the products, those with a vector.
_EMITTED = re.compile(
    "abs|add|and|broadcast_in_dim|case|clamp|compare|concatenate|constant|convert|divide"
    "|dot_general|dynamic_slice|dynamic_update_slice|exponential|exponential_minus_one|iota"
    "|is_finite|log|log_plus_one|maximum|minimum|multiply|negate|not|or|pad|power|reduce|reshape"
    "|return|rsqrt|select|sign|slice|sqrt|square|subtract|transpose|(get_)?tuple(_element)?|while"
)
_OPERATION = re.compile(r"(?:^\s*|= )\"?(?!func\.)\w+\.(\w+)", re.MULTILINE)
_MATRIX_PRODUCT = re.compile(r"dot_general.*-> tensor<\d+x\d")
_SHAPE, _CALLEE = re.compile(r"tensor<((?:\d+x)+)"), re.compile(r"call @\"?([^\"(]+)")


def can_fuse(*sizes: object) -> bool:
    """Whether arrays of these sizes fit in one kernel."""
    return _TESTED and all(isinstance(size, int) and 0 < size < _LARGE for size in sizes)


def fused(function: Callable[P, T]) -> Callable[P, T]:
    """The function, as one kernel where that is possible. It returns a pytree of arrays.

    A long reduction compiles more slowly in there than on its own, so it is best left outside.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        def one_kernel() -> T:
            return function(*args, **kwargs)

        return jax.tree.map(_mark.bind, jax.jit(one_kernel)())

    return call if _TESTED else function


def _is_emitted(name: str, symbols: Any, seen: set[str]) -> bool:
    """Whether a lowered function, and all that it calls, can go into one kernel."""
    seen.add(name)
    code = symbols[name].operation.get_asm(use_local_scope=True, assume_verified=True)
    sizes = (math.prod(map(int, shape.split("x")[:-1])) for shape in set(_SHAPE.findall(code)))
    return (
        can_fuse(*sizes)
        and all(map(_EMITTED.fullmatch, set(_OPERATION.findall(code))))
        and not _MATRIX_PRODUCT.search(code)
        and all(_is_emitted(f, symbols, seen) for f in _CALLEE.findall(code) if f not in seen)
    )


def _on_one_cpu(module: mlir.ModuleContext) -> bool:
    """Whether the program is for one CPU device. An exported one may be called on several."""
    return (
        tuple(module.platforms) == ("cpu",)
        and isinstance(module.axis_context, mlir.ShardingContext)
        and module.axis_context.num_devices == 1
        and not module.lowering_parameters.for_export
    )


def _redirect(call: Any, module: mlir.ModuleContext) -> None:
    """Send the call through a marked one.

    XLA also aborts on a parameter that its own simplifications have left unused. So the only
    parameter is a tuple of the arguments and a flag, and the flag is returned.
    """
    ir, callee = mlir.ir, call.attributes["callee"].value
    types, results = [x.type for x in call.operands], [x.type for x in call.results]
    flag_type = ir.RankedTensorType.get([], ir.IntegerType.get_signless(1))

    def define(name: str, parameters: list, results: list, body: Callable[..., list]) -> str:
        function: Any = func.FuncOp(name, (parameters, results), ip=module.ip)
        function.attributes["sym_visibility"] = ir.StringAttr.get("private")
        symbol = module.symbol_table.insert(function)  # which makes the name unique
        with ir.InsertionPoint(function.add_entry_block()):
            func.ReturnOp(body(*function.arguments))
        return symbol.value

    def unpack(packed: Any) -> list:
        *parts, flag = (stablehlo.get_tuple_element(packed, i) for i in range(len(types) + 1))
        return [*func.CallOp(results, callee, parts).results, flag]

    def pack(*parts: Any) -> list:
        flag = stablehlo.constant(ir.DenseElementsAttr.get([ir.BoolAttr.get(True)], flag_type))
        packed, outputs = stablehlo.tuple([*parts, flag]), [*results, flag_type]
        marked = func.CallOp(outputs, define("unpack", [packed.type], outputs, unpack), [packed])
        marks: Any = {key: ir.StringAttr.get(text) for key, text in _MARKS.items()}
        marked.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
        return list(marked.results)[:-1]

    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(define("pack", types, results, pack))


def _lower_mark(context: mlir.LoweringRuleContext, value: Any) -> list[Any]:
    """The same value. The first result of a `fused` call to get here decides on that call."""
    module, call = context.module_context, value.owner
    attributes: Any = getattr(call, "attributes", ())
    name = attributes["callee"].value if "callee" in attributes else ""
    if name.startswith("one_kernel") and _on_one_cpu(module) and "jaxcouple.seen" not in attributes:
        attributes["jaxcouple.seen"] = mlir.ir.UnitAttr.get()
        if _is_emitted(name, module.symbol_table, set()):
            _redirect(call, module)
    return [value]


_mark = Primitive("fused")
_mark.def_impl(lambda value: value)
_mark.def_abstract_eval(lambda value: value)
ad.deflinear2(_mark, lambda cotangent, _: [cotangent])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, _lower_mark, cacheable=False)
