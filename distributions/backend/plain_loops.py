"""Plain loops for the operations whose general versions Numba is slow to compile.

PyTensor's versions sort strides and format messages. That code is compiled once for the operation
and optimised again in every graph that holds it.

Each `_lines_of_...` returns the body of `def plain(*inputs):` for one node, as lines of source.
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

# For each reduction: its operator, the only dtype handled here, and the value it starts from.
REDUCTIONS = {
    ps.Add: ("+", "float64", 0.0),
    ps.AND: ("&", "bool", True),
    ps.OR: ("|", "bool", False),
}


class _Plain(Op):
    """Another operation, with the source that Numba is to compile for it."""

    __props__ = ("original", "source")

    def __init__(self, original: Op, source: str) -> None:
        self.original = original
        self.source = source
        self.view_map = original.view_map
        self.destroy_map = original.destroy_map

    def make_node(self, *inputs: object) -> Apply:
        node = self.original.make_node(*inputs)
        return Apply(self, node.inputs, [output.type() for output in node.outputs])

    def perform(self, node: Apply, inputs: list, storage: list) -> None:
        self.original.perform(node, inputs, storage)


@register_funcify_and_cache_key(_Plain)
def _compile_plain(op: _Plain, node: Apply, **_: object) -> tuple[Callable, str]:
    function = compile_numba_function_src(op.source, "plain", {"np": np})
    return numba_njit(function), sha256(op.source.encode()).hexdigest()


def _lines_of_split(node: Apply) -> list[str]:
    axis = node.op.axis
    count = node.op.len_splits
    earlier_axes = ":, " * axis
    parts = [f"x[{earlier_axes}end{k}:end{k + 1}]" for k in range(count)]
    ends_increase = " <= ".join(f"end{k}" for k in range(count + 1))
    return [
        "x, sizes = inputs",
        "end0 = 0",
        *(f"end{k + 1} = end{k} + sizes[{k}]" for k in range(count)),
        f"if not {ends_increase} == x.shape[{axis}]:",
        "    raise ValueError('Split sizes must be positive and sum to the length.')",
        f"return {', '.join(parts)}",
    ]


def _lines_of_specify_shape(node: Apply) -> list[str]:
    lines = ["x = inputs[0]"]
    for axis, length in enumerate(node.inputs[1:]):
        if not isinstance(length.type, NoneTypeT):
            lines += [
                f"if x.shape[{axis}] != inputs[{axis + 1}].item():",
                f"    raise AssertionError('SpecifyShape: dim {axis} has another length.')",
            ]
    return [*lines, "return x"]


def _lines_of_alloc(node: Apply) -> list[str]:
    shape = "".join(f"inputs[{k}].item(), " for k in range(1, len(node.inputs)))
    return [f"return np.full(({shape}), inputs[0].item(), np.float64)"]


def _lines_of_reduction(node: Apply, as_array: bool) -> list[str] | None:
    """Return None for a reduction that is left to PyTensor.

    `as_array` says whether a grand total is returned as an array of no dimensions, or as a number.
    """
    if type(node.op.scalar_op) not in REDUCTIONS:
        return None
    sign, dtype, start = REDUCTIONS[type(node.op.scalar_op)]
    ndim = node.inputs[0].ndim
    if ndim < 2 or any(value.type.dtype != dtype for value in node.inputs + node.outputs):
        return None

    reduced = range(ndim) if node.op.axis is None else node.op.axis
    kept = [axis for axis in range(ndim) if axis not in reduced]
    if not kept:
        return [
            "x = inputs[0].ravel()",
            f"total = {start}",
            "for i in range(x.size):",
            f"    total {sign}= x[i]",
            "return np.array(total)" if as_array else "return total",
        ]
    shape = "".join(f"x.shape[{axis}], " for axis in kept)
    kept_index = ", ".join(f"i{axis}" for axis in kept)
    full_index = ", ".join(f"i{axis}" for axis in range(ndim))
    indent = "    "
    return [
        "x = inputs[0]",
        f"total = np.full(({shape}), {start})",
        *(f"{indent * axis}for i{axis} in range(x.shape[{axis}]):" for axis in range(ndim)),
        f"{indent * ndim}total[{kept_index}] {sign}= x[{full_index}]",
        "return total",
    ]


def _lines_of(node: Apply) -> list[str] | None:
    """Return None for a node that is left to PyTensor."""
    op = node.op
    if isinstance(op, Split) and op.len_splits > 1 and op.axis >= 0:
        return _lines_of_split(node)
    if isinstance(op, SpecifyShape):
        return _lines_of_specify_shape(node)
    if isinstance(op, Alloc) and len(node.inputs) > 1 and node.inputs[0].type == dscalar:
        return _lines_of_alloc(node)
    if isinstance(op, CAReduce):
        return _lines_of_reduction(node, as_array=True)
    if isinstance(op, ScalarCAReduce):
        reduction = next(inner for inner in op.fgraph.apply_nodes if isinstance(inner.op, CAReduce))
        return _lines_of_reduction(reduction, as_array=False)
    return None


def use_plain_loops(fgraph: FunctionGraph) -> None:
    """Replace, in place, every node that has a plain version."""
    for node in fgraph.toposort():
        if lines := _lines_of(node):
            op = _Plain(node.op, "\n    ".join(["def plain(*inputs):", *lines]))
            plain = Apply(op, node.inputs, [output.type() for output in node.outputs])
            fgraph.replace_all(list(zip(node.outputs, plain.outputs, strict=True)), reason="plain")
