"""PyTensor's settings and backends: those that cannot work are refused, and Numba's is helped."""

from collections.abc import Iterable

import pytensor
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import FunctionGraph, Variable
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import toposort

from circopula.distributions.backend.ops import ArrayOp, register_with_numba
from circopula.distributions.backend.shortcuts import shortcut


def require_double_precision() -> None:
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"CircularCopula's tails and walls need 64 bits, but PyTensor's floatX is "
            f'{pytensor.config.floatX}: set pytensor.config.floatX = "float64" before the model.'
        )


def _holds_ours(outputs: Iterable[Variable]) -> bool:
    """Whether a graph, or any graph inside it, has one of our operations."""
    for node in toposort(outputs):
        if isinstance(node.op, ArrayOp):
            return True
        if isinstance(node.op, OpFromGraph) and _holds_ours(node.op.inner_outputs):
            return True
    return False


class _NumbaOnly(GraphRewriter):
    """Refuses our operations under JAX and MLX. As a rewrite of theirs, it imports neither."""

    def add_requirements(self, fgraph: FunctionGraph) -> None:
        if _holds_ours(fgraph.outputs):  # here, since PyTensor only logs an error in `apply`
            raise NotImplementedError(
                "CircularCopula runs on Numba, not on JAX or MLX: use circopula.sample(), or "
                'PyMC\'s default backend with nuts_sampler="nutpie" or "pymc".'
            )

    def apply(self, fgraph: FunctionGraph) -> None:
        pass


class _ForNumba(GraphRewriter):
    """The last rewrite for Numba: it readies our graphs, and leaves other people's alone."""

    def apply(self, fgraph: FunctionGraph) -> None:
        register_with_numba()
        if not _holds_ours(fgraph.outputs):
            return
        with shortcut("plain loops"):
            from circopula.distributions.backend.plain_loops import use_plain_loops

            use_plain_loops(fgraph)


if "circopula_numba_only" not in optdb:
    optdb.register("circopula_numba_only", _NumbaOnly(), "jax", "mlx", position=0)
    optdb.register("circopula_for_numba", _ForNumba(), "numba", position=200)
