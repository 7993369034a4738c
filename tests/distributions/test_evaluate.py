"""Both short cuts through a graph give what PyTensor's own interpreter does."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import circopula as cc
from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.untraced import untraced
from circopula.distributions.numerics import normal

A, ONE, X = pt.dscalar(), pt.tensor(shape=(1, 1)), pt.tensor(shape=(None, 3, None))
SIZES = pt.lvector()
INPUTS = [A, ONE, X, SIZES]
BLOCK = np.random.default_rng(0).normal(size=(2, 3, 4))
GRAPHS = {
    "single numbers": lambda: [A * ONE + 2 - 1 / A, -ONE.sum(), ONE.reshape((1,)), A[None] ** 2],
    "other types": lambda: [(A > 0) + (ONE > 0), (A > 0) / 3, pt.switch(A, 1, 0), A.astype("int8")],
    "comparisons": lambda: [A < 0, A <= 0, ONE >= A, (A > -2) & (A < 2), (A > 0) * (ONE > 0)],
    "switches": lambda: [pt.switch(ONE > 1, A, 0), pt.switch(A, X, ONE), pt.switch(X > 0, A, 1)],
    "shapes": lambda: [X.shape, X.shape[1], X.shape[-1], ONE.shape, pt.zeros_like(ONE) + A],
    "fills": lambda: [pt.alloc(A, 2, X.shape[0]), pt.alloc(ONE, 2, 3), pt.second(X, ONE)],
    "views": lambda: [X[1, ::-1, SIZES[0] :], X[0, 1, 2], X[:1].squeeze(0).dimshuffle(1, "x", 0)],
    "parts": lambda: [*pt.split(X, SIZES, n_splits=2, axis=2), pt.join(1, X, X), pt.stack([A, 1])],
    "sums": lambda: [X.sum(), X.T.sum(1), X.sum((0, 2)), (X > 0).all(2), (X > 1).any(), X.max(0)],
}


def interpreted(outputs):
    mode = pytensor.Mode("py", None)
    return pytensor.function(INPUTS, outputs, mode=mode, on_unused_input="ignore")


def assert_alike(actual, expected):
    for one, other in zip(actual, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-14, strict=True)


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning")  # 1 / A, in the reference
@pytest.mark.parametrize("name", GRAPHS)
def test_values_shapes_and_types_at_every_stage(name):
    outputs = GRAPHS[name]()
    reference = interpreted(outputs)
    for a in (-1.5, 0.0, 2.0):
        values = [np.array(a), np.array([[1.25]]), BLOCK, np.array([1, 3])]
        for held in range(len(INPUTS) + 1):
            function = Function(INPUTS[held:], outputs, INPUTS[:held]).bind(*values[:held])
            assert_alike(function(*values[held:]), reference(*values))


@pytest.fixture(scope="module")
def loop_outputs():
    """A graph with each operation that has a plain loop."""
    assert cc.CircularCopula  # whose import brings the rewrite
    ours = normal.scores_from_tails(-pt.exp(A), -1.0)  # without it the graph is left alone
    outputs = [ours, *pt.split(X, SIZES, n_splits=2, axis=2), pt.alloc(A, 2, X.shape[0])]
    return [*outputs, X.sum(), X.T.sum(1), X.any(2), pt.specify_shape(X, (2, 3, None))]


@pytest.fixture(scope="module")
def with_plain_loops(loop_outputs):
    return pytensor.function(INPUTS, loop_outputs, mode="NUMBA", on_unused_input="ignore")


@pytest.fixture(params=["plain loops", "interpreter"])
def either_shortcut(request, loop_outputs, with_plain_loops):
    if request.param == "plain loops":
        return with_plain_loops
    return Function(INPUTS, loop_outputs).bind()


def test_plain_loops_replace_the_general_ones(with_plain_loops):
    nodes = with_plain_loops.maker.fgraph.apply_nodes
    assert sum(hasattr(node.op, "source") for node in nodes) >= 5


def test_plain_loops_agree_with_pytensor(loop_outputs, with_plain_loops):
    values = [0.5, [[1.0]], BLOCK, [1, 3]]
    assert_alike(with_plain_loops(*values), interpreted(loop_outputs)(*values))


@pytest.mark.parametrize("sizes", [[1, 2], [5, -1]])
def test_wrong_sizes_of_a_split_are_still_refused(either_shortcut, sizes):
    with pytest.raises(ValueError, match=r"(?i)split"):
        either_shortcut(0.5, [[1.0]], BLOCK, sizes)


def test_a_wrong_shape_is_still_refused(either_shortcut):
    with pytest.raises(AssertionError, match="SpecifyShape"):
        either_shortcut(0.5, [[1.0]], BLOCK[:1], [1, 3])


def test_a_compiled_routine_travels_to_a_worker_by_name():
    sent = pickle.dumps(normal.quantile)
    assert len(sent) < 100 and pickle.loads(sent) is normal.quantile


def test_stack_traces_come_back_after_the_last_holder():
    with untraced:
        with untraced:
            pass
        assert not pt.dscalar().tag.trace
    assert pt.dscalar().tag.trace
