"""Expectation propagation for Markov kernels, against quadrature, a grid and a dense twin."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

import circopula as cc
import circopula.distributions.distribution  # which registers our operations with Numba
from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.solvers.base import NO_BLUR
from circopula.distributions.solvers.directions.base import Directions
from circopula.distributions.solvers.directions.markov import MarkovDirections
from tests.helpers import assert_gradient


@dataclass
class Given:
    """A state space as it is written down."""

    transitions: object
    loading: object
    nugget: object

    def state_space(self):
        return tuple(map(pt.as_tensor, (self.transitions, self.loading, self.nugget)))


@dataclass
class Flow:
    """The state follows ds = drift · s dt + noise. Each replicate has a drift and a nugget."""

    times: np.ndarray
    drift: np.ndarray
    loading: np.ndarray

    @property
    def size(self):
        return self.times.size

    def arrays(self):
        steps = linalg.expm(self.drift[:, None] * np.diff(self.times)[:, None, None])
        return steps, self.loading, 1 - (self.loading**2).sum(1)

    def state_space(self):
        return Given(*self.arrays()).state_space()

    def extended(self, new):
        times = np.union1d(self.times, new)
        return replace(self, times=times), times.searchsorted(self.times), times.searchsorted(new)

    def omega(self, row, times):
        lags, loading = abs(times[:, None] - times), self.loading[row]
        smooth = linalg.expm(self.drift[row] * lags[..., None, None]) @ loading @ loading
        return np.where(np.eye(times.size), 1.0, smooth)


def ar1(rho, nugget=0.0):
    parts = np.full((1, 1, 1, 1), rho), np.full((1, 1), np.sqrt(1 - nugget)), np.full(1, nugget)
    return MarkovDirections(Given(*parts))


def complete(theta, offset=(0.0, 0.0)):
    theta = np.atleast_2d(theta)
    return Directions(theta, np.ones(theta.shape, bool), NO_BLUR, np.array(offset, float))


def simulated(rho, size, seed, offset=(0.0, 0.0)):
    x = np.random.default_rng(seed).normal(size=(size, 2))
    for k in range(1, size):
        x[k] = rho * x[k - 1] + np.sqrt(1 - rho**2) * x[k]
    return np.arctan2(x[:, 1] + offset[1], x[:, 0] + offset[0])


RAY_RULE = special.roots_legendre(80)


def ray_moments(mean, variance):
    """Of N(mean, variance) times r on r > 0, by quadrature: the mass, mean and variance."""
    nodes, weights = RAY_RULE
    half = (np.maximum(mean, 0) + 9 * np.sqrt(variance)) / 2
    r = half * (nodes[:, None] + 1)
    mass = half * weights[:, None] * r * stats.norm.pdf(r, mean, np.sqrt(variance))
    first = (mass * r).sum(0) / mass.sum(0)
    return mass.sum(0), first, (mass * (r - first) ** 2).sum(0) / mass.sum(0)


class Dense:
    """EP on the joint covariance of all the vectors, whose entries 2k and 2k + 1 are point k's."""

    def __init__(self, omega, theta, present, blur, offset):
        self.prior, self.centre = np.kron(omega, np.eye(2)), np.tile(offset, len(omega))
        self.blur = np.diag(np.repeat(np.r_[blur, np.zeros(len(omega) - len(blur))], 2))
        self.seen = np.flatnonzero(present)
        n = self.seen.size
        self.rows = np.zeros((2 * n, len(self.prior)))
        for i, k in enumerate(self.seen):
            cos, sin = np.cos(theta[k]), np.sin(theta[k])
            self.rows[[i, n + i], 2 * k : 2 * k + 2] = [[cos, sin], [-sin, cos]]
        joint = self.rows @ (self.prior + self.blur) @ self.rows.T
        self.value, self.noise = np.r_[np.ones(n), np.zeros(n)], np.r_[np.ones(n), np.zeros(n)]
        for _ in range(70):
            inverse = np.linalg.inv(joint + np.diag(self.noise))
            residual = self.value - self.rows @ self.centre
            width = 1 / np.diag(inverse)[:n]
            mean = self.value[:n] - (inverse @ residual)[:n] * width
            variance = width - self.noise[:n]
            mass, first, second = ray_moments(mean, variance)
            self.logp = (
                np.linalg.slogdet(inverse / (2 * np.pi))[1] - residual @ inverse @ residual
            ) / 2 + np.log(mass / stats.norm.pdf(self.value[:n], mean, np.sqrt(width))).sum()
            tau = 0.3 / self.noise[:n] + 0.7 * (1 / second - 1 / variance)
            nu = 0.3 * self.value[:n] / self.noise[:n] + 0.7 * (first / second - mean / variance)
            self.value[:n], self.noise[:n] = nu / tau, 1 / tau

    def law(self, blurred, without=None):
        used = np.tile(self.seen != without, 2)
        rows, prior = self.rows[used], self.prior + blurred * self.blur
        joint = rows @ (self.prior + self.blur) @ rows.T + np.diag(self.noise[used])
        gain = np.linalg.solve(joint, rows @ prior).T
        mean = self.centre + gain @ (self.value[used] - rows @ self.centre)
        return mean, prior - gain @ rows @ prior


def parts(mean, covariance, k):
    x, y = 2 * k, 2 * k + 1
    return np.array([mean[x], mean[y], covariance[x, x], covariance[x, y], covariance[y, y]])


SIZE, NEW = 9, np.array([30.0, -1.0, 2.345, 2.5])
DRIFTS = {
    "one": ([[[-0.1]], [[-0.4]]], [[1.0], [0.9]]),
    "three": (
        [linalg.block_diag(-0.05, [[-a, 0.7], [-0.7, -a]]) for a in (0.1, 0.3)],
        [[0.8, 0.6, 0.0], [0.6, 0.5, 0.4]],
    ),
}


@pytest.fixture(scope="module", params=DRIFTS)
def case(request):
    rng = np.random.default_rng(1)
    kernel = Flow(np.cumsum(rng.uniform(0.3, 2, SIZE)), *map(np.array, DRIFTS[request.param]))
    present = np.ones((2, SIZE), bool)
    present[0, [3, 4]] = present[1, [0, -1]] = False
    theta, blur = rng.normal(size=(2, SIZE)).cumsum(1) * 0.8, rng.uniform(0, 0.05, (2, SIZE))
    directions = Directions(theta, present, blur, np.array([0.6, -0.4]))
    times = np.r_[kernel.times, kernel.times, NEW]
    twins = [
        Dense(kernel.omega(row, times), theta[row], present[row], blur[row], directions.offset)
        for row in range(2)
    ]
    return MarkovDirections(kernel), directions, twins


@pytest.mark.parametrize(
    ("rho", "nugget", "offset"), [(0.5, 0.0, (0, 0)), (0.9, 0.0, (0, 0)), (0.95, 0.05, (0.6, -0.4))]
)
def test_three_angles_match_quadrature_and_the_error_is_known(rho, nugget, offset):
    theta, (nodes, weights) = np.array([3.0, -2.9, 2.5]), special.roots_legendre(70)
    law = stats.multivariate_normal(
        cov=(1 - nugget) * linalg.toeplitz(rho ** np.arange(3)) + nugget * np.eye(3)
    )
    r = np.stack(np.meshgrid(*[3.5 * (nodes + 1)] * 3), -1)
    density = (
        r.prod(-1) * law.pdf(r * np.cos(theta) - offset[0]) * law.pdf(r * np.sin(theta) - offset[1])
    )
    exact = np.log(density @ weights @ weights @ weights * 3.5**3)
    solver, directions = ar1(rho, nugget), complete(theta, offset)
    (logp,), (error,) = evaluate(solver.logp(directions), solver.error(directions))
    assert abs(logp - exact) < 0.01
    assert 0.5 < error / abs(logp - exact) < 2


@pytest.mark.parametrize("rho", [0.5, 0.9, 0.98])
def test_300_angles_match_a_grid_filter(rho):
    offset = np.array([0.5, 0.2])
    theta, (nodes, weights) = simulated(rho, 300, 2, offset), special.roots_legendre(120)
    r, exact = 3.5 * (nodes + 1), 0.0
    before, mass, variance = np.zeros((1, 2)), np.ones(1), 1.0
    for angle in theta:
        x = r[:, None] * [np.cos(angle), np.sin(angle)] - offset
        step = np.exp(-((x[:, None] - rho * before) ** 2).sum(-1) / (2 * variance))
        mass = 3.5 * weights * r * (step @ mass) / (2 * np.pi * variance)
        exact += np.log(mass.sum())
        before, mass, variance = x, mass / mass.sum(), 1 - rho**2
    solver, directions = ar1(rho), complete(theta, offset)
    (logp,), (error,) = evaluate(solver.logp(directions), solver.error(directions))
    assert abs(logp - exact) < 0.5
    assert 0.5 < error / abs(logp - exact) < 2


def test_logp_matches_the_dense_twin(case):
    solver, directions, twins = case
    (logp,) = evaluate(solver.logp(directions))
    assert logp == pytest.approx([twin.logp for twin in twins], abs=1e-8)


def test_laws_at_new_points_match_the_dense_twin(case):
    solver, directions, twins = case
    new = np.r_[solver.kernel.times, NEW]
    laws = np.array(evaluate(*solver.condition(directions, new)))
    for row, twin in enumerate(twins):
        expected = parts(*twin.law(blurred=False), SIZE + np.arange(new.size))
        np.testing.assert_allclose(laws[:, row], expected, atol=1e-5)


def test_leave_one_out_matches_the_dense_twin(case):
    solver, directions, twins = case
    laws = np.array(evaluate(*solver.leave_one_out(directions)))
    for row, twin in enumerate(twins):
        expected = np.transpose([parts(*twin.law(True, without=k), k) for k in range(SIZE)])
        np.testing.assert_allclose(laws[:, row], expected, atol=1e-5)


def test_draws_have_the_joint_law(case):
    solver, directions, twins = case
    count, new = 20_000, np.r_[solver.kernel.times, NEW]
    (drawn,) = evaluate(solver.simulate(directions, new, 3, count))
    for row, twin in enumerate(twins):
        mean, covariance = twin.law(blurred=False)
        mean, covariance = mean[2 * SIZE :], covariance[2 * SIZE :, 2 * SIZE :]
        flat = drawn[:, :, row].transpose(1, 2, 0).reshape(count, -1)
        sd = np.diag(covariance) ** 0.5
        assert abs((flat.mean(0) - mean) / sd).max() < 4 / np.sqrt(count)
        assert abs((np.cov(flat.T) - covariance) / np.outer(sd, sd)).max() < 6 / np.sqrt(count)


def test_radii_have_the_joint_law(case):
    solver, directions, twins = case
    count, twin = 2000, twins[1]
    second = MarkovDirections(Given(*(part[1:] for part in solver.kernel.arrays())))
    copies = Directions(
        *(np.tile(part[1], (count, 1)) for part in directions[:3]), directions.offset
    )
    mean, variance, drawn = (part[:, twin.seen] for part in evaluate(*second.radii(copies, 4)))
    along, (centre, covariance) = twin.rows[: twin.seen.size], twin.law(blurred=True)
    covariance = along @ covariance @ along.T
    np.testing.assert_allclose(mean[0], along @ centre, atol=1e-5)
    np.testing.assert_allclose(variance[0], np.diag(covariance), atol=1e-5)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert abs(white @ white.T / count - np.eye(len(white))).max() < 5 / np.sqrt(count)


@pytest.mark.parametrize("origins", [None, np.array([-1, -1, 0, 0, 0, 4, 2, -1, 2])])
def test_sequential_matches_moments_after_each_angle(case, origins):
    solver, directions, twins = case
    sequential = np.array(evaluate(*solver.sequential(directions, origins)))
    for row, twin in enumerate(twins):
        mean, covariance = twin.centre, twin.prior + twin.blur
        laws = {-1: (mean, covariance)}
        for k in range(SIZE):
            for along, across in twin.rows[np.tile(twin.seen == k, 2)].reshape(-1, 2, mean.size):
                gain = covariance @ across / (across @ covariance @ across)
                mean = mean - gain * (across @ mean)
                covariance = covariance - np.outer(gain, across @ covariance)
                variance = along @ covariance @ along
                gain = covariance @ along / variance
                _, first, second = ray_moments(along @ mean, variance)
                mean = mean + gain * (first - along @ mean)
                covariance = covariance + np.outer(gain, gain) * (second - variance)
            laws[k] = mean, covariance
            expected = parts(*laws[k - 1 if origins is None else origins[k]], k)
            np.testing.assert_allclose(sequential[:, row, k], expected, atol=1e-9)


def test_an_origin_must_be_earlier():
    with pytest.raises(ValueError, match="an earlier point"):
        evaluate(*ar1(0.5).sequential(complete([0.1, 0.2]), np.array([-1, 1])))


@pytest.mark.parametrize("shared", [False, True])
def test_gradients(case, shared):
    solver, (theta, present, blur, offset), _ = case
    steps, loading, nugget = solver.kernel.arrays()
    model = (steps[:1, :3], loading[:1], nugget[:1]) if shared else (steps, loading, nugget)

    def logp(theta, blur, offset, *model):
        return MarkovDirections(Given(*model)).logp(Directions(theta, present, blur, offset))

    assert_gradient(logp, theta, blur, offset, *model, rtol=1e-5)


@pytest.fixture(
    scope="module",
    params=list(product([-0.99, 0.0, 0.9999], [0.0, 1e-8, 0.01], [(0.0, 0.0), (4.0, -4.0)])),
    ids=str,
)
def awkward(request):
    """A solver, and series that are rounded, constant, reversing, random, sparse and empty."""
    rho, nugget, offset = request.param
    rng = np.random.default_rng(5)
    rounded = np.round(simulated(0.99, 200, 6) / 0.17) * 0.17
    flips = np.pi * (np.arange(200) // [[1], [50]] % 2)
    theta = np.vstack([rounded, np.ones(200), flips, rng.uniform(-3, 3, (3, 200))])
    present = np.ones(theta.shape, bool)
    present[-2], present[-1] = rng.random(200) < 0.2, False
    return ar1(rho, nugget), Directions(theta, present, NO_BLUR, np.array(offset))


def test_ties_reversals_and_gaps_converge(awkward):
    solver, directions = awkward
    logp, error, *laws = evaluate(
        solver.logp(directions), solver.error(directions), *solver.leave_one_out(directions)
    )
    assert np.isfinite([logp, error]).all() and logp[-1] == error[-1] == 0
    assert (laws[2] * laws[4] > laws[3] ** 2).all()


def test_ties_reversals_and_gaps_keep_the_gradient(awkward):
    solver, directions = awkward
    turn = pt.dscalar()
    turned = directions._replace(theta=directions.theta + turn * np.sin(np.arange(200)))
    logp = solver.logp(turned).sum()
    function = Function([turn], [logp, pt.grad(logp, turn)]).bind()
    slope = (function(0.01 + 1e-5)[0] - function(0.01 - 1e-5)[0]) / 2e-5
    assert function(0.01)[1] == pytest.approx(slope, rel=1e-5, abs=1e-5)


def test_a_kernel_far_smoother_than_the_angles_converges():
    directions = complete([simulated(0.99, 300, seed) for seed in range(8)], (1.0, 1.0))
    assert np.isfinite(evaluate(ar1(1 - 1e-6).error(directions))[0]).all()


def test_a_singular_kernel_has_no_density_and_no_bound_on_its_error():
    solver, directions = ar1(1.0), complete([0.1, 0.5, 0.3])
    logp, error = evaluate(solver.logp(directions), solver.error(directions))
    assert logp[0] == -np.inf and error[0] == np.inf


def test_a_singular_kernel_has_a_gradient_of_zero():
    solver, directions = ar1(1.0), complete([0.1, 0.5, 0.3])
    theta = pt.as_tensor(directions.theta).copy()
    assert not evaluate(pt.grad(solver.logp(directions._replace(theta=theta))[0], theta))[0].any()


def test_a_single_angle_needs_no_transition():
    def logp(steps, offset):
        solver = MarkovDirections(Given(steps[:, :0], np.ones((1, 1)), np.zeros(1)))
        return solver.logp(complete([0.3])._replace(offset=offset))

    assert evaluate(logp(np.ones((1, 1, 1, 1)), np.zeros(2)))[0] == pytest.approx(
        -np.log(2 * np.pi)
    )
    assert_gradient(logp, np.ones((1, 1, 1, 1)), [0.5, 1.0])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-0.999, 0.999), st.floats(-7, 7), st.floats(0, 4), st.integers(0, 99))
def test_turning_angles_and_offset_together_changes_nothing(rho, turn, length, seed):
    theta, solver = simulated(0.9, 20, seed), ar1(rho, 0.01)
    turned = complete(theta + turn, (length * np.cos(turn), length * np.sin(turn)))
    before, after = evaluate(solver.logp(complete(theta, (length, 0))), solver.logp(turned))
    assert after == pytest.approx(before, rel=1e-9)


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_a_real_kernel_in_a_compiled_graph():
    rho, directions = pt.dscalar(), complete(simulated(0.8, 30, 7).reshape(2, 15))
    logp = cc.AR1(rho, 15).direction_solver().logp(directions).sum()
    value, slope = pytensor.function([rho], [logp, pt.grad(logp, rho)], mode="NUMBA")(0.8)
    low, middle, high = (evaluate(ar1(0.8 + h).logp(directions))[0].sum() for h in (-1e-5, 0, 1e-5))
    assert value == pytest.approx(middle) and slope == pytest.approx((high - low) / 2e-5, rel=1e-5)
