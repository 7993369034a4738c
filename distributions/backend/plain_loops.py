"""Plain loops for the operations whose general versions Numba is slow to compile.

PyTensor's versions sort strides and format messages. That code is compiled once for the operation
and optimised again in every graph that holds it.
"""

from collections.abc import Callable
from hashlib import sha256

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.basic import Alloc, Split
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.rewriting.scalarize import ScalarCAReduce
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.type import dscalar
from pytensor.tensor.type_other import NoneTypeT

REDUCTIONS = {
    ps.Add: ("+", "float64", 0.0),
    ps.AND: ("&", "bool", True),
    ps.OR: ("|", "bool", False),
}


class _Plain(Op):
    """Another operation, with the source that Numba is to compile for it."""

    __props__ = ("original", "source")

    def __init__(self, original: Op, source: str) -> None:
        self.original, self.source = original, source
        self.view_map, self.destroy_map = original.view_map, original.destroy_map

    def make_node(self, *inputs: object) -> Apply:
        node = self.original.make_node(*inputs)
        return Apply(self, node.inputs, [output.type() for output in node.outputs])

    def perform(self, node: Apply, inputs: list, storage: list) -> None:
        self.original.perform(node, inputs, storage)


@register_funcify_and_cache_key(_Plain)
def _compile_plain(op: _Plain, node: Apply, **_: object) -> tuple[Callable, str]:
    function = compile_numba_function_src(op.source, "plain", {"np": np})
    return numba_njit(function), sha256(op.source.encode()).hexdigest()


def _split(node: Apply) -> list[str]:
    axis, count = node.op.axis, node.op.len_splits
    parts = [f"x[{':, ' * axis}end{k}:end{k + 1}]" for k in range(count)]
    return [
        "x, sizes = inputs",
        "end0 = 0",
        *(f"end{k + 1} = end{k} + sizes[{k}]" for k in range(count)),
        f"if not {' <= '.join(f'end{k}' for k in range(count + 1))} == x.shape[{axis}]:",
        "    raise ValueError('Split sizes must be positive and sum to the length.')",
        f"return {', '.join(parts)}",
    ]


def _specify_shape(node: Apply) -> list[str]:
    lines = ["x = inputs[0]"]
    for axis, length in enumerate(node.inputs[1:]):
        if not isinstance(length.type, NoneTypeT):
            lines += [
                f"if x.shape[{axis}] != inputs[{axis + 1}].item():",
                f"    raise AssertionError('SpecifyShape: dim {axis} has another length.')",
            ]
    return [*lines, "return x"]


def _full(node: Apply) -> list[str]:
    shape = "".join(f"inputs[{k}].item(), " for k in range(1, len(node.inputs)))
    return [f"return np.full(({shape}), inputs[0].item(), np.float64)"]


def _reduction(node: Apply, boxed: bool) -> list[str] | None:
    ndim, dtypes = node.inputs[0].ndim, {value.type.dtype for value in node.inputs + node.outputs}
    sign, dtype, start = REDUCTIONS.get(type(node.op.scalar_op), ("", "", 0))
    if ndim < 2 or dtypes != {dtype}:
        return None
    kept = [] if node.op.axis is None else [k for k in range(ndim) if k not in node.op.axis]
    if not kept:
        total = "np.array(total)" if boxed else "total"
        loop = ["for i in range(x.size):", f"    total {sign}= x[i]"]
        return ["x = inputs[0].ravel()", f"total = {start}", *loop, f"return {total}"]
    into, taken = (", ".join(f"i{k}" for k in axes) for axes in (kept, range(ndim)))
    return [
        "x = inputs[0]",
        f"total = np.full(({''.join(f'x.shape[{k}], ' for k in kept)}), {start})",
        *(f"{'    ' * k}for i{k} in range(x.shape[{k}]):" for k in range(ndim)),
        f"{'    ' * ndim}total[{into}] {sign}= x[{taken}]",
        "return total",
    ]


def _lines(node: Apply) -> list[str] | None:
    op = node.op
    if isinstance(op, Split) and op.len_splits > 1 and op.axis >= 0:
        return _split(node)
    if isinstance(op, SpecifyShape):
        return _specify_shape(node)
    if isinstance(op, Alloc) and node.inputs[1:] and node.inputs[0].type == dscalar:
        return _full(node)
    if isinstance(op, CAReduce):
        return _reduction(node, boxed=True)
    if isinstance(op, ScalarCAReduce):
        inner = next(each for each in op.fgraph.apply_nodes if isinstance(each.op, CAReduce))
        return _reduction(inner, boxed=False)
    return None


def use_plain_loops(fgraph: FunctionGraph) -> None:
    for node in fgraph.toposort():
        if lines := _lines(node):
            op = _Plain(node.op, "\n    ".join(["def plain(*inputs):", *lines]))
            plain = Apply(op, node.inputs, [output.type() for output in node.outputs])
            fgraph.replace_all(list(zip(node.outputs, plain.outputs, strict=True)), reason="plain")
