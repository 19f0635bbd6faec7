"""One kernel for each run of small operations, in a function that is too large to be one.

Between two passes over the matrix, a solver does a dozen things to vectors and scalars.
"""

import math
from collections import defaultdict

from jaxcouple._fusion.kernels import Block, Kernels, Operation, Value, ir

# These cost nothing within whatever reads them, so each kernel gets a copy.
_FREE = {f"stablehlo.{name}" for name in ("constant", "iota", "broadcast_in_dim", "reshape")}
# A longer reduction compiles slowly within a kernel, and outside only once for all of its shape.
_SHORT = 32
_MERGED = "jaxcouple.merged"


class Merger:
    """Rewrites a lowered function, with its loops, its branches and all that it calls."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        # 0 for a constant, 1 for an argument, and one more for each loop in which a value changes.
        # A run has one depth, so that XLA can still fold constants and move work out of loops.
        self._depths: dict[Value, int] = defaultdict(int)

    def function(self, call: Operation, depths: list[int], loops: int = 1) -> None:
        """Rewrite the function that is called, with arguments of these depths."""
        body = self._kernels.body(call)
        if _MERGED not in body.owner.attributes:
            body.owner.attributes[_MERGED] = ir.UnitAttr.get()
            self._depths.update(zip(body.arguments, depths, strict=True))
            self._block(body, loops)

    def _descend(self, op: Operation, loops: int) -> None:
        depths = [self._depths[value] for value in op.operands]
        if op.name == "func.call":
            self.function(op, depths, loops)
        elif op.name == "stablehlo.case":
            for region in op.regions:
                self._block(region.blocks[0], loops)
        elif op.name == "stablehlo.while":
            test, body = (region.blocks[0] for region in op.regions)
            state = zip(depths, body.arguments, list(body)[-1].operands, strict=True)
            depths = [depth if old == new else loops + 1 for depth, old, new in state]
            for block in (test, body):
                self._depths.update(zip(block.arguments, depths, strict=True))
                self._block(block, loops + 1)

    def _block(self, block: Block, loops: int) -> None:
        """Put each operation in the earliest turn that it can take. Even turns are small work."""
        *ops, end = (op.operation for op in block)
        turns: dict[Value, int] = defaultdict(int)
        runs: dict[tuple[int, int], list[Operation]] = defaultdict(list)
        for op in ops:
            depth, turn = max(((self._depths[x], turns[x]) for x in _reads(op)), default=(0, 0))
            small = _is_plain(op) and self._kernels.fits(op)
            if not small:
                self._descend(op, loops)
            if op.name not in _FREE and (turn % 2 == 0) != small:
                turn += 1
            runs[depth, turn].append(op)
            for value in op.results:
                self._depths[value], turns[value] = depth, turn
        for key in sorted(runs):
            for op in runs[key]:
                op.move_before(end)
        for depth, turn in sorted(runs, reverse=True):
            if depth > 0 and turn % 2 == 0:
                _outline(self._kernels, runs[depth, turn])


def _reads(op: Operation) -> list[Value]:
    """Its operands, and those of the operations that it holds."""
    inner = (x for region in op.regions for block in region.blocks for x in block)
    return [*op.operands, *(value for x in inner for value in _reads(x))]


def _is_plain(op: Operation) -> bool:
    """Whether it holds no other operations, or is a short reduction."""
    if op.name == "stablehlo.reduce":
        return math.prod(op.operands[0].type.shape) <= _SHORT
    return not len(op.regions)


def _is_free(value: Value) -> bool:
    return isinstance(value, ir.OpResult) and value.owner.operation.name in _FREE


def _sources(value: Value) -> list[Value]:
    """The value, or those that it is made from for free."""
    if not _is_free(value):
        return [value]
    return [source for operand in value.owner.operands for source in _sources(operand)]


def _escapes(value: Value, made: set[Value]) -> bool:
    """Whether it is read by other work than that which makes these values."""
    for use in value.uses:
        result = next(iter(use.owner.results), None)
        if result not in made and (not _is_free(result) or _escapes(result, made)):
            return True
    return False


def _outline(kernels: Kernels, run: list[Operation]) -> None:
    """Replace neighbouring operations by a call. The free ones that others read stay behind."""
    work = [op for op in run if op.name not in _FREE]
    results = [value for op in work for value in op.results]
    made = set(results)
    read = (source for op in work for value in op.operands for source in _sources(value))
    inputs = list(dict.fromkeys(value for value in read if value not in made))
    outputs = [value for value in results if _escapes(value, made)]
    if not outputs:
        return

    def body(*parameters: Value) -> list[Value]:
        copies = dict(zip(inputs, parameters, strict=True))

        def copied(value: Value) -> Value:
            if value not in copies:
                operands, op = [copied(x) for x in value.owner.operands], value.owner.clone()
                for i, operand in enumerate(operands):
                    op.operands[i] = operand
                copies.update(zip(value.owner.results, op.results, strict=True))
            return copies[value]

        for value in results:  # in order, so that the recursion stays shallow
            copied(value)
        return [copies[value] for value in outputs]

    with ir.InsertionPoint(run[0]):
        returned = kernels.call(inputs, [value.type for value in outputs], body)
    for old, new in zip(outputs, returned, strict=True):
        old.replace_all_uses_with(new)
    for op in reversed(run):
        if not any(list(value.uses) for value in op.results):
            op.erase()
