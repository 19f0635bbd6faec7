"""Marking a call to be fused. `vmap` and derivatives change what it holds, so lowering decides."""

from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import jax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import func
from jax.interpreters import ad, batching, mlir

from jaxcouple._fusion.kernels import Kernels, Operation, Value, can_fuse, ir
from jaxcouple._fusion.runs import Merger

P = ParamSpec("P")
T = TypeVar("T")

_SEEN = "jaxcouple.seen"


def fused(function: Callable[P, T], in_parts: bool = False) -> Callable[P, T]:
    """The function as one kernel if it fits in one, or else `in_parts`. It returns arrays.

    XLA cannot see that two kernels give the same value, and drop a repeated pass that reads it. So
    `in_parts` is for solvers, and not for code that has a derivative.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        def one_kernel() -> T:
            return function(*args, **kwargs)

        return jax.tree.map(partial(_mark.bind, in_parts=in_parts), jax.jit(one_kernel)())

    return call if can_fuse() else function


def _on_one_cpu(module: mlir.ModuleContext) -> bool:
    """Whether the program is for one CPU device. An exported one may be called on several."""
    return (
        tuple(module.platforms) == ("cpu",)
        and isinstance(module.axis_context, mlir.ShardingContext)
        and module.axis_context.num_devices == 1
        and not module.lowering_parameters.for_export
    )


def _redirect(kernels: Kernels, call: Operation) -> None:
    callee, results = call.attributes["callee"].value, [x.type for x in call.results]

    def whole(*arguments: Value) -> list[Value]:
        return kernels.call(arguments, results, lambda *x: func.CallOp(results, callee, x).results)

    name = kernels.define("pack", [x.type for x in call.operands], results, whole)
    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(name)


def _lower_mark(context: mlir.LoweringRuleContext, value: Value, in_parts: bool) -> list[Value]:
    """The same value. The first result of a `fused` call to get here decides on that call."""
    module, call = context.module_context, value.owner
    attributes: Operation = getattr(call, "attributes", ())
    name = attributes["callee"].value if "callee" in attributes else ""
    if name.startswith("one_kernel") and _on_one_cpu(module) and _SEEN not in attributes:
        attributes[_SEEN] = ir.UnitAttr.get()
        if (kernels := Kernels(module)).fits(call):
            _redirect(kernels, call)
        elif in_parts:
            Merger(kernels).function(call, [1] * len(call.operands))
    return [value]


_mark = Primitive("fused")
_mark.def_impl(lambda value, in_parts: value)
_mark.def_abstract_eval(lambda value, in_parts: value)
ad.deflinear2(_mark, lambda cotangent, _, in_parts: [cotangent])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, _lower_mark, cacheable=False)
