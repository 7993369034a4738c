"""The projected copula's solver for Markov kernels: expectation propagation in linear time."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Protocol, Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import ArrayOp, CompiledOp, Tensor
from circopula.distributions.solvers.base import Scores, spread_out
from circopula.distributions.solvers.directions import markov_laws
from circopula.distributions.solvers.directions.base import (
    DIRECTIONS,
    VECTORS,
    Directions,
    DirectionSolver,
    Vectors,
)
from circopula.distributions.solvers.directions.markov_adjoint import RADIUS_VARIANCE
from circopula.distributions.solvers.directions.markov_filter import NOISE
from circopula.distributions.solvers.directions.markov_sweeps import (
    FILTER,
    GRADIENT,
    SMOOTH,
    propagate,
)

# The longest state with machine code of its own. Chosen, not measured: each such length runs
# faster, but takes seconds to compile.
LONGEST_UNROLLED_STATE = 1


class StateSpace(Protocol):
    """What this solver asks of a kernel."""

    size: Tensor

    def state_space(self) -> tuple[Tensor, Tensor, Tensor]:
        """The transitions (batch, step, d, d), the loading (batch, d) and the nugget (batch,)."""

    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """The kernel on its own points and the new ones, and the positions of both in it."""


class _Outputs(NamedTuple):
    """What `propagate` returns."""

    logp: Tensor
    sweeps: Tensor
    by_theta: Tensor
    by_noise: Tensor
    by_offset: Tensor
    by_transitions: Tensor
    by_loading: Tensor
    sites: Tensor
    gains: Tensor
    states: Tensor
    notes: Tensor


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    _, _, blur, _, transitions, loading, nugget, *_ = inputs
    swept = _Outputs(*outputs)

    def weighted(slope: Tensor) -> Tensor:
        """Multiply by each replicate's cotangent. One without a density has no gradient."""
        weight = pt.shape_padright(cotangents[0], slope.ndim - 1)
        logp = pt.shape_padright(swept.logp, slope.ndim - 1)
        return pt.switch(pt.isinf(logp), 0.0, weight * slope)

    def summed_to(argument: Tensor, slope: Tensor) -> Tensor:
        """Sum over the replicates that share a row of the argument."""
        batch = argument.shape[0]
        shape = batch, slope.shape[0] // batch, *argument.shape[1:]
        return slope.reshape(shape, ndim=argument.ndim + 1).sum(axis=1)

    by_noise = weighted(swept.by_noise)
    return {
        0: weighted(swept.by_theta),
        2: by_noise[: blur.shape[0], : blur.shape[1]],  # empty for NO_BLUR
        3: weighted(swept.by_offset).sum(axis=0),
        4: summed_to(transitions, weighted(swept.by_transitions)),
        5: summed_to(loading, weighted(swept.by_loading)),
        6: summed_to(nugget, by_noise.sum(axis=1)),
    }


@cache
def _propagate_op(marker_ndim: int) -> CompiledOp:
    takes = f"{DIRECTIONS} f4 f2 f1 i0 b{marker_ndim}"
    return CompiledOp(propagate, f"{takes} -> f1 f1 f2 f2 f2 f4 f2 f3 f4 f4 f3", _gradient)


def _nugget_noise(seed: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Return standard normals from a stream apart from that of the paths."""
    return np.random.default_rng([int(seed), 2]).normal(size=like.shape)


_nugget_noise_op = ArrayOp(_nugget_noise, "i0 f4 -> f4")
_smoothed_op = ArrayOp(markov_laws.smoothed, f"f3 f4 f3 f2 f2 -> {VECTORS}")
_cavities_op = ArrayOp(markov_laws.cavities, f"f3 f4 f3 f2 -> {VECTORS}")
_one_ahead_op = ArrayOp(markov_laws.one_ahead, f"f3 f4 f2 -> {VECTORS}")
_loadings_on_origins_op = ArrayOp(markov_laws.loadings_on_origins, "i1 f4 f2 -> f3")
_from_origins_op = ArrayOp(markov_laws.from_origins, f"f3 f4 f3 f2 f1 i1 -> {VECTORS}")
_draws_op = ArrayOp(markov_laws.draws, "f3 f4 f3 f2 f2 f4 i1 i0 i0 -> f4")
_correction_op = CompiledOp(markov_laws.correction, "f3 f4 f3 f2 f4 -> f1")


class _Swept(NamedTuple):
    """A kernel's state space, and the outputs of `propagate` for it."""

    transitions: Tensor
    loading: Tensor
    nugget: Tensor
    outputs: _Outputs

    @property
    def posterior(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The first four arguments of those functions in `markov_laws` that follow `SMOOTH`."""
        return self.outputs.sites, self.outputs.gains, self.outputs.notes, self.loading

    @property
    def nuggets(self) -> Tensor:
        """The nugget of each replicate, as a column."""
        batch = pt.minimum(pt.arange(self.outputs.sites.shape[0]), self.nugget.shape[0] - 1)
        return self.nugget[batch][:, None]


def _sweep(kernel: StateSpace, directions: Directions, task: int) -> _Swept:
    transitions, loading, nugget = (pt.as_tensor(part) for part in kernel.state_space())
    order = loading.type.shape[-1]
    unrolled = order and order <= LONGEST_UNROLLED_STATE
    marker_ndim = 1 + order if unrolled else 1  # see `markov_filter.state_order`
    marker = np.zeros((1,) * marker_ndim, bool)
    outputs = _propagate_op(marker_ndim)(*directions, transitions, loading, nugget, task, marker)
    return _Swept(transitions, loading, nugget, _Outputs(*outputs))


class MarkovDirections(DirectionSolver[StateSpace, np.ndarray]):
    """Its fixed point is the dense solver's. `sequential` matches moments in one causal pass.

    A new point has a nugget of its own, even at an observed time.
    """

    def logp(self, directions: Directions) -> Tensor:
        return _sweep(self.kernel, directions, GRADIENT).outputs.logp

    def error(self, directions: Directions) -> Tensor:
        swept = _sweep(self.kernel, directions, SMOOTH)
        estimate = abs(_correction_op(*swept.posterior, swept.transitions))
        return pt.switch(pt.isinf(swept.outputs.sweeps), np.inf, estimate)

    def _smoothed_with(self, directions: Directions, new: np.ndarray) -> tuple[_Swept, Tensor]:
        """Smooth a series that has the new points as gaps, and return their positions in it."""
        longer, own_positions, new_positions = self.kernel.extended(new)
        readings = Scores(directions.theta, directions.present, directions.blur)
        theta, present, blur = spread_out(readings, own_positions, longer.size)
        with_gaps = Directions(theta, present, blur, directions.offset)
        return _sweep(longer, with_gaps, SMOOTH), pt.constant(new_positions)

    def condition(self, directions: Directions, new: np.ndarray) -> Vectors:
        swept, wanted = self._smoothed_with(directions, new)
        sites, gains, notes, loading = swept.posterior
        sites, gains, notes = sites[:, wanted], gains[:, wanted], notes[:, wanted]
        no_noise = pt.zeros_like(sites[..., NOISE])
        law = Vectors(*_smoothed_op(sites, gains, notes, loading, no_noise))
        return law._replace(
            first_variance=law.first_variance + swept.nuggets,
            second_variance=law.second_variance + swept.nuggets,
        )

    def simulate(
        self, directions: Directions, new: np.ndarray, seed: Tensor, count: Tensor
    ) -> Tensor:
        swept, wanted = self._smoothed_with(directions, new)
        no_noise = pt.zeros_like(swept.outputs.sites[..., NOISE])
        draws = _draws_op(*swept.posterior, no_noise, swept.transitions, wanted, seed, count)
        return draws + pt.sqrt(swept.nuggets) * _nugget_noise_op(seed, draws)

    def sequential(
        self, directions: Directions, origins: Tensor | None = None, leaps: Tensor | None = None
    ) -> Vectors:
        """With `origins`, each point k is given the points up to origins[k] < k; −1 is none.

        `leaps` are as in `Ahead`.
        """
        transitions, loading, _, filtered = _sweep(self.kernel, directions, FILTER)
        if origins is None:
            return Vectors(*_one_ahead_op(filtered.sites, filtered.gains, loading))
        if leaps is None:
            on_origins = _loadings_on_origins_op(origins, transitions, loading)
        else:
            on_origins = leaps * loading[:, None]
        law = _from_origins_op(
            filtered.sites, filtered.states, on_origins, loading, directions.offset, origins
        )
        return Vectors(*law)

    def leave_one_out(self, directions: Directions) -> Vectors:
        return Vectors(*_cavities_op(*_sweep(self.kernel, directions, SMOOTH).posterior))

    def radii(self, directions: Directions, seed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        swept = _sweep(self.kernel, directions, SMOOTH)
        theta = pt.as_tensor(directions.theta)

        def radius_of(first: Tensor, second: Tensor) -> Tensor:
            along = first * pt.cos(theta) + second * pt.sin(theta)
            return pt.switch(directions.present, along, 1.0)

        noise = swept.outputs.sites[..., NOISE]
        law = Vectors(*_smoothed_op(*swept.posterior, noise))
        variance = pt.switch(directions.present, swept.outputs.notes[..., RADIUS_VARIANCE], 1.0)
        every_point = pt.arange(theta.shape[1])
        draw = _draws_op(*swept.posterior, noise, swept.transitions, every_point, seed, 1)[:, 0]
        return radius_of(law.first, law.second), variance, radius_of(draw[0], draw[1])

    def seconds(self, size: int) -> float:
        _, loading, _ = self.kernel.state_space()
        order = loading.type.shape[-1] or 2
        if order == 1:
            return size * 1.2e-6
        return size * (2.5e-6 + 4e-7 * order**2)
