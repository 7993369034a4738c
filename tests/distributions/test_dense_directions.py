"""The projected copula's dense and block solvers."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_gradient
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import roots_legendre

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.kernels import (
    AR1,
    ContinuousAR1,
    Exponential,
    FromGP,
    Separable,
    SquaredExponential,
    Unstructured,
)
from circopula.distributions.solvers.base import NO_BLUR
from circopula.distributions.solvers.directions.base import Directions
from circopula.distributions.solvers.directions.dense import DenseDirections
from circopula.distributions.solvers.directions.in_blocks import BlockDirections

SITES = np.random.default_rng(0).random((450, 2))
OFFSET = np.array([0.6, -0.4])


def directions(theta, present=None, blur=NO_BLUR, offset=OFFSET):
    theta = np.atleast_2d(theta)
    present = np.ones(theta.shape, bool) if present is None else np.atleast_2d(present)
    return Directions(*map(pt.constant, (theta, present, blur, np.array(offset, float))))


def drawn(kernel, rows=1):
    root = np.linalg.cholesky(kernel.matrix())
    vectors = root @ np.random.default_rng(1).normal(size=(rows, len(root), 2)) + OFFSET
    return np.arctan2(vectors[..., 1], vectors[..., 0])


def arrays(tensors):
    return np.array(evaluate(*tensors))


def quadrature(theta, omega, offset):
    """log p(theta) of three angles, and radii (node, 3) with their posterior weights."""
    nodes, weights = roots_legendre(70)
    index = np.indices((70,) * 3).reshape(3, -1).T
    radii, precision = 3.5 * (nodes + 1)[index], np.linalg.inv(omega)
    parts = radii * np.cos(theta) - offset[0], radii * np.sin(theta) - offset[1]
    mass = (3.5 * weights[index] * radii).prod(axis=1)
    mass *= np.exp(-sum(np.vecdot(part @ precision, part) for part in parts) / 2)
    return np.log(mass.sum() / np.linalg.det(omega) / (2 * np.pi) ** 3), radii, mass / mass.sum()


@pytest.mark.parametrize(
    ("rho", "nugget", "offset"), [(0.5, 0, (0, 0)), (0.9, 0, (0, 0)), (0.95, 0.05, OFFSET)]
)
def test_three_angles_match_quadrature_and_know_their_error(rho, nugget, offset):
    kernel, theta = Exponential(np.arange(3.0), -np.log(rho), nugget=nugget), [3.0, -2.9, 2.5]
    solver, data = kernel.direction_solver(), directions(theta, offset=offset)
    (logp,), (error,) = evaluate(solver.logp(data), solver.error(data))
    exact = quadrature(theta, kernel.matrix(), offset)[0]
    assert logp == pytest.approx(exact, abs=0.01)
    assert error == pytest.approx(exact - logp, rel=0.05)


@pytest.fixture(scope="module")
def four_sites():
    """A kernel, four angles, and the quadrature of the radii given the first three."""
    kernel, theta = Exponential(SITES[:4], 1.0, nugget=0.05), np.array([0.3, -0.4, 0.9, 2.0])
    _, radii, mass = quadrature(theta[:3], kernel.matrix()[:3, :3], OFFSET)
    return kernel, theta, radii, mass


def test_laws_match_quadrature(four_sites):
    kernel, theta, radii, mass = four_sites
    omega, solver = kernel.matrix(), kernel.direction_solver()
    weights = np.linalg.solve(omega[:3, :3], omega[:3, 3])
    means = [
        (radii * f(theta[:3]) - m) @ weights + m
        for f, m in zip((np.cos, np.sin), OFFSET, strict=True)
    ]
    spread = np.cov(means, aweights=mass, ddof=0) + (1 - weights @ omega[:3, 3]) * np.eye(2)
    exact = [*np.array(means) @ mass, *spread[0], spread[1, 1]]
    three = directions(theta, [True, True, True, False])
    for law, tolerance in [
        (solver.condition(three, SITES[3:4]), 0.005),
        (solver.leave_one_out(three), 0.005),
        (solver.leave_one_out(directions([*theta[:3], 0.5])), 0.03),
        # The other sites keep a trace of the angle left out, which shows if it is a surprise.
        (solver.leave_one_out(directions(theta)), 0.08),
        (solver.sequential(directions(theta)), 0.03),
    ]:
        np.testing.assert_allclose(arrays(law)[:, 0, -1], exact, atol=tolerance)


def test_radii_match_quadrature(four_sites):
    kernel, theta, radii, mass = four_sites
    three = directions(theta, [True, True, True, False])
    mean, variance, _ = arrays(kernel.direction_solver().radii(three, 0))[:, 0, :3]
    np.testing.assert_allclose(mean, mass @ radii, rtol=0.005)
    np.testing.assert_allclose(variance, mass @ (radii - mass @ radii) ** 2, rtol=0.03)


@pytest.mark.parametrize("neighbours", ["exact", 3])
@pytest.mark.parametrize("decay", [1.5, [1.5, 0.7]])
def test_gradients(neighbours, decay):
    rng = np.random.default_rng(2)
    present = np.arange(16).reshape(2, 8) % 5 > 0

    def logp(theta, blur, offset, decay):
        kernel = Exponential(SITES[:8], decay, neighbours=neighbours)
        return kernel.direction_solver().logp(Directions(theta, present, blur, offset))

    assert_gradient(logp, rng.normal(size=(2, 8)), rng.random((2, 8)) / 9, OFFSET, decay, rtol=1e-5)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(range(7)), st.floats(-4, 4))
def test_order_and_north_do_not_matter(order, turn):
    theta, turned = np.linspace(-1, 2, 7), complex(*OFFSET) * np.exp(1j * turn)
    moved = directions(theta[order] + turn, offset=[turned.real, turned.imag])
    first = Exponential(SITES[:7], 2.0).direction_solver().logp(directions(theta))
    second = Exponential(SITES[order], 2.0).direction_solver().logp(moved)
    np.testing.assert_allclose(*evaluate(first, second), atol=1e-8)


def test_smooth_kernels_converge_on_ties_and_on_noise():
    kernel = SquaredExponential(SITES[:60], 3.0, nugget=1e-8)
    theta = [np.zeros(60), drawn(kernel)[0].round(1), 6 * SITES[60:120, 0]]
    assert (evaluate(kernel.direction_solver().error(directions(theta)))[0] < 0.5).all()


def test_an_indefinite_matrix_is_impossible_and_no_angles_are_certain():
    solver = Unstructured(pt.as_tensor(1.9 * np.eye(3)) - 0.9).direction_solver()
    data = directions(np.zeros((2, 3)), [[True] * 3, [False] * 3])
    np.testing.assert_array_equal(
        evaluate(solver.logp(data), solver.error(data)), [[-np.inf, 0], [np.inf, 0]]
    )


def _network(times, sites):
    time = ContinuousAR1(np.cumsum(0.5 + SITES[:times, 0]), 0.3)
    return Separable(time, Exponential(SITES[:sites], 2.0, nugget=0.1))


def _cases():
    whole = Exponential(SITES[:70], 3.0, nugget=0.05, neighbours=69)
    grid = np.array([[2.0], [30.5]]), np.vstack([SITES[2], SITES[-1]])
    from_gp = Separable(AR1(0.7, 45), FromGP(SITES[:9], pm.gp.cov.Matern32(2, 0.3)))
    return {
        "everything": (whole, SITES[-5:], 0.9, 1e-6),
        "sparse": (_network(21, 20), grid, 0.1, 1e-6),
        "from_gp": (from_gp, (np.array([[3.0], [45.0]]), grid[1]), 0.1, 1e-6),
        "field": (Exponential(SITES, 4.0, nugget=0.05), SITES[:40] + 0.01, 0.95, 0.05),
        "network": (_network(75, 6), grid, 0.95, 0.05),
    }


class Comparison(NamedTuple):
    """Both solvers for one kernel, with data, new points, and how closely they should agree."""

    blocks: BlockDirections
    dense: DenseDirections
    data: Directions
    present: np.ndarray
    new: object
    dense_law: np.ndarray
    tolerance: float


@pytest.fixture(scope="module", params=["everything", "sparse", "from_gp", "field", "network"])
def both(request):
    kernel, new, share, tolerance = _cases()[request.param]
    theta = drawn(kernel)
    present = np.random.default_rng(3).random(theta.shape) < share
    data = directions(theta, present, 0.01 * present)
    prepared = kernel.prepared_for_directions(present[0])
    blocks, dense = prepared.direction_solver(), DenseDirections(kernel)
    assert isinstance(blocks, BlockDirections) and prepared.neighbours
    dense_law = arrays(dense.condition(data, new))
    return Comparison(blocks, dense, data, present, new, dense_law, tolerance)


def test_blocks_match_the_dense_density(both):
    in_blocks, dense = evaluate(both.blocks.logp(both.data), both.dense.logp(both.data))
    assert in_blocks == pytest.approx(dense, abs=both.tolerance * both.present.sum() / 5)


def test_blocks_match_the_dense_law_at_new_points(both):
    law = arrays(both.blocks.condition(both.data, both.new))
    np.testing.assert_allclose(law, both.dense_law, atol=2 * both.tolerance)


def assert_close_where_present(both, in_blocks, dense):
    difference = (arrays(in_blocks) - arrays(dense))[:, both.present]
    assert np.sqrt((difference**2).mean()) < both.tolerance


def test_blocks_match_the_dense_leave_one_out(both):
    laws = [solver.leave_one_out(both.data) for solver in (both.blocks, both.dense)]
    assert_close_where_present(both, *laws)


def test_blocks_match_the_dense_moments_of_the_radii(both):
    moments = [solver.radii(both.data, 0)[:2] for solver in (both.blocks, both.dense)]
    assert_close_where_present(both, *moments)


def test_both_solvers_draw_from_the_dense_law(both):
    law, tolerance = both.dense_law[:, 0], both.tolerance
    covariances = []
    for solver in (both.blocks, both.dense):
        draws = evaluate(solver.simulate(both.data, both.new, 0, 4000))[0][:, :, 0]
        np.testing.assert_allclose(draws.mean(axis=1), law[:2], atol=0.06 + 2 * tolerance)
        np.testing.assert_allclose(draws.var(axis=1), law[[2, 4]], rtol=0.1, atol=tolerance)
        covariances.append(np.cov(draws[0].T))
    np.testing.assert_allclose(*covariances, atol=0.1)


def test_block_residuals_multiply_to_the_density():
    kernel = Exponential(SITES[:90], 3.0, neighbours=20)
    theta, solver = drawn(kernel), kernel.direction_solver()
    x, y, xx, xy, yy = arrays(solver.sequential(directions(theta)))[:, 0]
    radius = np.linspace(0, 8, 4001)[:, None]
    a, b, determinant = radius * np.cos(theta) - x, radius * np.sin(theta) - y, xx * yy - xy**2
    density = radius * np.exp(-(yy * a * a - 2 * xy * a * b + xx * b * b) / (2 * determinant))
    total = np.log(density.sum(axis=0) * 0.002 / (2 * np.pi * np.sqrt(determinant))).sum()
    assert total == pytest.approx(evaluate(solver.logp(directions(theta)))[0][0], abs=1.0)


NETWORK_PRESENT = np.random.default_rng(3).random((1, 450)) < 0.95


def prepared_network(rho, decay):
    kernel = Separable(AR1(rho, 75), Exponential(SITES[:6], decay, nugget=0.1))
    return kernel.prepared_for_directions(NETWORK_PRESENT[0])


def test_a_network_has_gradients():
    data = directions(drawn(_network(75, 6)), NETWORK_PRESENT)

    def logp(rho, decay):
        return prepared_network(rho, decay).direction_solver().logp(data)

    assert_gradient(logp, 0.7, 2.0, rtol=1e-5)


def test_a_network_in_blocks_still_draws_by_its_exact_factor():
    batched = prepared_network([0.7, 0.2], 2.0)
    noise = np.random.default_rng(4).normal(size=(2, 450))
    exact = np.matvec(np.linalg.cholesky(batched.matrix()), noise)
    np.testing.assert_allclose(
        evaluate(batched.solver().colour(pt.constant(noise)))[0], exact, atol=1e-9
    )


def test_blocks_refuse_angles_that_they_would_leave_out():
    kernel = Exponential(SITES[:9], 2.0, neighbours=3).prepared_for_directions(np.arange(9) > 0)
    with pytest.raises(ValueError, match="Build it again"):
        evaluate(kernel.direction_solver().logp(directions(np.zeros(9))))


def test_exact_declines_the_blocks():
    kernel = Exponential(SITES, 2.0, neighbours="exact").prepared_for_directions(None)
    assert kernel.neighbours is None and isinstance(kernel.direction_solver(), DenseDirections)
