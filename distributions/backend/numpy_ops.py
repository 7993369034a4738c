"""PyTensor's operations as NumPy calls.

A graph has hundreds of them and most arrays are small, so the cost of the call is what counts.
"""

import operator
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pytensor.graph import Apply, Constant, Op
from pytensor.link.c.op import COp
from pytensor.tensor.basic import Alloc, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, Shape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor, unflatten_index_variables

from circopula.distributions.backend.handover import HandedOver
from circopula.distributions.backend.ops import ArrayOp

# On NumPy's scalars these give what the ufuncs do, in a tenth of the time.
OPERATORS: dict[type, Callable] = {
    ps.Add: operator.add,
    ps.Sub: operator.sub,
    ps.Mul: operator.mul,
    ps.TrueDiv: operator.truediv,
    ps.Neg: operator.neg,
    ps.LT: operator.lt,
    ps.LE: operator.le,
    ps.GT: operator.gt,
    ps.GE: operator.ge,
    ps.AND: operator.and_,
}
# Chosen, not measured: up to this size, filling an array should be quicker than making a view.
LARGEST_FILLED = 4096


def _fill(model: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Broadcast `value` against `model`, as PyTensor's `second` does."""
    if model.shape == value.shape:
        return value
    both = np.broadcast(model, value)
    if both.size > LARGEST_FILLED:
        return np.broadcast_to(value, both.shape)
    filled = np.empty(both.shape, value.dtype)
    filled[...] = value
    return filled


def _variadic(function: Callable) -> Callable:
    """Extend a function of two arguments to any number, as PyTensor's sums and products take."""

    def reduce(result: np.ndarray, *others: np.ndarray) -> np.ndarray:
        for other in others:
            result = function(result, other)
        return result

    return reduce


def elementwise(node: Apply, on_scalars: bool) -> Callable | None:
    """Return the function of an `Elemwise` node, or None if NumPy and SciPy have none.

    `on_scalars` says that all its arguments will be NumPy scalars. Any of them may be, regardless.
    """
    scalar = node.op.scalar_op
    dtype = node.outputs[0].type.dtype
    if isinstance(scalar, ps.Second):
        return _fill
    if isinstance(scalar, ps.Cast | ps.Identity):
        return lambda value: value.astype(dtype, copy=False)
    if isinstance(scalar, ps.Softplus):
        return lambda value: np.logaddexp(0.0, value)
    if isinstance(scalar, ps.Clip):
        return lambda *values: np.clip(*values).astype(dtype)
    if not getattr(scalar, "nfunc_spec", None):
        return None
    name, arity, _ = scalar.nfunc_spec  # such as ("scipy.special.erf", 1, 1)
    library = scipy.special if name.startswith("scipy") else np
    function = getattr(library, name.rpartition(".")[2], None)
    if function is None:
        return None
    if on_scalars and dtype == "float64" and isinstance(scalar, ps.Switch):
        return lambda condition, yes, no: np.float64(yes if condition else no)
    if on_scalars and dtype in ("float64", "bool"):
        function = OPERATORS.get(type(scalar), function)
    if arity != len(node.inputs):
        function = _variadic(function)
    if dtype.startswith("float") and all(value.type.dtype != dtype for value in node.inputs):
        # Left to itself, NumPy would choose a narrower float for booleans and small integers.
        return lambda *values: function(*[value.astype(dtype) for value in values])
    return function


@lru_cache(maxsize=256)
def _compiled_by_pytensor(op: Op, types: tuple) -> Callable:
    inputs = [kind() for kind in types]
    outputs = op.make_node(*inputs).outputs
    function = HandedOver(inputs, outputs, modes=[None])
    if len(outputs) > 1:
        return lambda *values: function(values, {})
    return lambda *values: function(values, {})[0]


def _dimshuffle(op: DimShuffle) -> Callable:
    index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
    if not op.drop and list(op.shuffle) == sorted(op.shuffle):
        return operator.itemgetter(index)
    order = (*op.shuffle, *op.drop)  # the axes to drop go last
    dropped = tuple(range(len(op.shuffle), op.input_ndim))
    return lambda value: value.transpose(order).squeeze(dropped)[index]


def _subtensor(node: Apply) -> Callable:
    pattern = node.op.idx_list
    _, *index_variables = node.inputs
    if all(isinstance(index, Constant) for index in index_variables):
        fixed = unflatten_index_variables([int(index.data) for index in index_variables], pattern)
        return lambda value, *_: value[fixed]
    return lambda value, *indices: value[unflatten_index_variables(indices, pattern)]


def _split(axis: int) -> Callable:
    before = (slice(None),) * axis

    def split(value: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
        ends = list(accumulate(sizes.tolist(), initial=0))
        if ends[-1] != value.shape[axis] or ends != sorted(ends):
            raise ValueError(f"Cannot split {value.shape[axis]} values into parts of {sizes}.")
        return [value[(*before, slice(*pair))] for pair in pairwise(ends)]

    return split


def _performed(node: Apply) -> Callable:
    """Wrap the operation's own `perform`, which is general but slow."""
    if isinstance(node.op, Blockwise):
        node.op.prepare_node(node, None, None, impl="py")  # or it would call a C compiler

    def perform(*values: object) -> object:
        storage: list = [[None] for _ in node.outputs]
        arrays = [
            np.asarray(value) if isinstance(value, np.generic | int | float) else value
            for value in values
        ]
        node.op.perform(node, arrays, storage)
        return [cell[0] for cell in storage] if len(storage) > 1 else storage[0][0]

    return perform


def _specify_shape(node: Apply) -> Callable:
    checked = _performed(node)
    _, *shape = node.inputs
    if not all(isinstance(length, Constant) for length in shape):
        return checked
    known = [
        (axis, int(length.data)) for axis, length in enumerate(shape) if length.data is not None
    ]

    def specify(value: np.ndarray, *lengths: object) -> np.ndarray:
        for axis, length in known:
            if value.shape[axis] != length:
                checked(value, *lengths)  # raises
        return value

    return specify


def implementation(node: Apply) -> Callable:
    """Return the function of a node that `elementwise` does not cover.

    It takes arrays with all their dimensions, never scalars in their place.
    """
    op = node.op
    dtype = getattr(node.outputs[0].type, "dtype", None)
    if isinstance(op, ArrayOp):
        return op.run
    # A thunk of its own, as scan and ifelse have, says that `perform` alone will not do.
    has_own_thunk = type(op).make_thunk not in (Op.make_thunk, COp.make_thunk)
    if isinstance(op, Elemwise) or has_own_thunk:
        return _compiled_by_pytensor(op, tuple(value.type for value in node.inputs))
    if isinstance(op, DimShuffle):
        return _dimshuffle(op)
    if isinstance(op, Sum):
        return lambda value: np.add.reduce(value, op.axis, dtype)
    if isinstance(op, Shape):
        return lambda value: np.array(value.shape, dtype=np.int64)
    if isinstance(op, Reshape):
        return lambda value, shape: value.reshape(shape.tolist())
    if isinstance(op, SpecifyShape):
        return _specify_shape(node)
    if isinstance(op, Subtensor):
        return _subtensor(node)
    if isinstance(op, MakeVector):
        return lambda *values: np.array(values, dtype)
    if isinstance(op, Join):
        return lambda *values: np.concatenate(values, op.axis, dtype=dtype)
    if isinstance(op, Split) and op.len_splits > 1 and op.axis >= 0:
        return _split(op.axis)
    if isinstance(op, Alloc) and None not in node.inputs[0].type.shape:
        return lambda value, *shape: np.full(shape, value, dtype)
    return _performed(node)
