"""One table that every kernel passes, with its solver, against plain dense algebra."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_gradient
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from circopula.distributions import kernels as k
from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.kernels.cycle import LatticeCycle
from circopula.distributions.numerics.fast_exp import exp_minus
from circopula.distributions.numerics.lapack import invert_in_place
from circopula.distributions.solvers import neighbours
from circopula.distributions.solvers.base import NO_BLUR, Scores

RNG = np.random.default_rng(3)
SITES = RNG.random((9, 2)) * 3  # the kernels hold six; the other three are new
TIMES = np.array([0.0, 0.4, 1.5, 1.6, 3.0, 4.1, 5.0, 0.9, -1.0])
STEPS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 9.0])
R = 0.8 * cdist(SITES, SITES)
LAG = abs(STEPS[:, None] - STEPS)
GAP = abs(TIMES[:, None] - TIMES)
CORR = np.corrcoef(RNG.normal(size=(6, 30)))


def ar2(lags):
    first, second = 0.6 * (1 + 0.3), -0.3  # from the partial autocorrelations 0.6 and −0.3
    acf = [1, first / (1 - second)]
    for _ in range(10):
        acf.append(first * acf[-1] + second * acf[-2])
    return np.array(acf)[lags.astype(int)]


def cycle(lags):
    return np.exp(-0.3 * lags) * np.cos(2 * np.pi * lags / 2.5)


def noisy(matrix):
    return 0.8 * matrix + 0.2 * np.eye(9)


def anisotropic():
    along, across = (SITES @ [[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]]).T
    moved = np.column_stack([along / np.sqrt(3), across * np.sqrt(3)])
    return 0.8 * np.exp(-0.8 * cdist(moved, moved)) + 0.2 * np.eye(9)


def spatial(family, **options):
    return lambda decay: family(SITES[:6], decay, **options)


def stretched(**options):
    def build(decay, nugget, ratio, angle):
        return k.Exponential(SITES[:6], decay, nugget=nugget, ratio=ratio, angle=angle, **options)

    return build


def space_time():
    whole = np.kron(0.5 ** LAG[:3, :3], np.exp(-R[:4, :4]))
    index = [0, 1, 4, 5, 8, 9, 2, 6, 10]  # three times at two sites, then at a third
    return whole[np.ix_(index, index)]


class Entry(NamedTuple):
    build: Callable
    """The kernel from its parameters."""
    values: list
    new_points: object
    whole: np.ndarray
    """Ω over the own and the new points."""


SPACE_TIME = ([0, 1, 2], SITES[2:3])
TABLE = {
    "AR1": (lambda rho: k.AR1(rho, 6), [-0.6], STEPS[6:], (-0.6) ** LAG),
    "AR": (lambda pacf: k.AR(pacf, 6), [[0.6, -0.3]], STEPS[6:], ar2(LAG)),
    "ContinuousAR1": (
        lambda decay: k.ContinuousAR1(TIMES[:6], decay),
        [0.7],
        TIMES[6:],
        np.exp(-0.7 * GAP),
    ),
    "Exchangeable": (lambda rho: k.Exchangeable(rho, 6), [0.4], STEPS[6:], 0.4 + 0.6 * np.eye(9)),
    "Unstructured": (
        lambda weight: k.Unstructured(weight * CORR + (1 - weight) * np.eye(6)),
        [1.0 - 1e-15],
        None,
        CORR,
    ),
    "Exponential": (spatial(k.Exponential), [0.8], SITES[6:], np.exp(-R)),
    "Matern32": (spatial(k.Matern32), [0.8], SITES[6:], (1 + 3**0.5 * R) * np.exp(-(3**0.5) * R)),
    "Matern52": (
        spatial(k.Matern52),
        [0.8],
        SITES[6:],
        (1 + 5**0.5 * R + 5 * R**2 / 3) * np.exp(-(5**0.5) * R),
    ),
    "SquaredExponential": (spatial(k.SquaredExponential), [0.8], SITES[6:], np.exp(-(R**2) / 2)),
    "Spherical": (spatial(k.Spherical), [0.8], SITES[6:], (1 - 1.5 * R + R**3 / 2) * (R < 1)),
    "nugget and anisotropy": (stretched(), [0.8, 0.2, 3.0, 0.7], SITES[6:], anisotropic()),
    "Vecchia": (stretched(neighbours=8), [0.8, 0.2, 3.0, 0.7], SITES[6:], anisotropic()),
    "FromGP": (
        lambda decay: k.FromGP(SITES[:6], 4 * pm.gp.cov.ExpQuad(2, ls_inv=decay)),
        [0.8],
        SITES[6:],
        np.exp(-(R**2) / 2),
    ),
    "Independent": (lambda: k.Independent(SITES[:6]), [], SITES[6:], np.eye(9)),
    "Cycle": (lambda d, p: k.Cycle(TIMES[:6], d, p), [0.3, 2.5], TIMES[6:], cycle(GAP)),
    "Sum": (
        lambda decay, share, nugget: k.Sum(
            [k.Exponential(SITES[:6], decay), k.SquaredExponential(SITES[:6], decay)],
            [share, 1 - share],
            nugget,
        ),
        [0.8, 0.3, 0.2],
        SITES[6:],
        noisy(0.3 * np.exp(-R) + 0.7 * np.exp(-(R**2) / 2)),
    ),
    "AR with a nugget": (
        lambda pacf, nugget: k.Sum([k.AR(pacf, 6)], nugget=nugget),
        [[0.6, -0.3], 0.2],
        STEPS[6:],
        noisy(ar2(LAG)),
    ),
    "sum on a lattice": (
        lambda rho, decay, share: k.Sum(
            [k.Cycle(STEPS[:6], decay, 2.5), k.AR1(rho, 6), LatticeCycle(decay, 2.5, 6)],
            [0.1, share, 0.9 - share],
        ),
        [-0.6, 0.3, 0.4],
        STEPS[6:],
        0.4 * (-0.6) ** LAG + 0.6 * cycle(LAG),
    ),
    "sum at uneven times": (
        lambda decay, period, nugget: k.Sum(
            [k.ContinuousAR1(TIMES[:6], decay), k.Cycle(TIMES[:6], 0.3, period)], nugget=nugget
        ),
        [0.7, 2.5, 0.2],
        TIMES[6:],
        noisy(0.5 * np.exp(-0.7 * GAP) + 0.5 * cycle(GAP)),
    ),
    "Separable": (
        lambda rho, decay: k.Separable(k.AR1(rho, 3), k.Exponential(SITES[:2], decay)),
        [0.5, 0.8],
        SPACE_TIME,
        space_time(),
    ),
}
TABLE = {name: Entry(*entry) for name, entry in TABLE.items()}
Z = RNG.normal(size=(5, 6))
PRESENT = np.array([[1] * 6, [1, 0, 1, 1, 0, 1], [0, 0, 1, 1, 1, 0], [1] * 6, [0] * 6], bool)
BLUR = RNG.random((5, 6)) / 5

every_kernel = pytest.mark.parametrize("name", TABLE)
blurred_or_not = pytest.mark.parametrize("blurred", [False, True])


def kernel_of(name):
    return TABLE[name].build(*TABLE[name].values)


def case(name, blurred=False):
    """The kernel, its scores, and for each replicate the indices, values and covariance."""
    kernel, whole = kernel_of(name), TABLE[name].whole
    blurred = blurred and kernel.solver().takes_blur
    scores = Scores(pt.constant(Z), pt.constant(PRESENT), pt.constant(BLUR) if blurred else NO_BLUR)
    blurs = BLUR if blurred else np.zeros(BLUR.shape)
    replicates = []
    for z, present, blur in zip(Z[:-1], PRESENT[:-1], blurs[:-1], strict=True):  # the last is empty
        known = np.flatnonzero(present)
        replicates.append((known, z[known], whole[np.ix_(known, known)] + np.diag(blur[known])))
    return kernel, scores, replicates


def test_every_kernel_is_in_the_table():
    assert set(k.__all__) - {"Kernel", "Stationary"} <= set(TABLE)


@every_kernel
def test_matrix_has_its_formula(name):
    np.testing.assert_allclose(kernel_of(name).matrix(), TABLE[name].whole[:6, :6], atol=1e-12)


@every_kernel
def test_matrix_is_positive_definite(name):
    assert np.linalg.eigvalsh(kernel_of(name).matrix()).min() > 0


@blurred_or_not
@every_kernel
def test_logp_equals_scipy(name, blurred):
    kernel, scores, replicates = case(name, blurred)
    expected = [
        stats.multivariate_normal(cov=cov).logpdf(z) + z.size * np.log(2 * np.pi) / 2
        for _, z, cov in replicates
    ]
    logp = evaluate(kernel.solver().logp(scores))[0]
    np.testing.assert_allclose(logp, [*expected, 0], rtol=1e-9, atol=1e-10)


@blurred_or_not
@every_kernel
def test_gradient_equals_differences(name, blurred):
    build, values, *_ = TABLE[name]

    def logp(z, blur, *parameters):
        solver = build(*parameters).solver()
        noise = blur if blurred and solver.takes_blur else NO_BLUR
        return solver.logp(Scores(z, pt.constant(PRESENT), noise)) + 0 * blur.sum()

    assert_gradient(logp, Z, BLUR, *values, rtol=1e-5)


predicting_kernel = pytest.mark.parametrize(
    "name", [name for name, entry in TABLE.items() if entry.new_points is not None]
)


def kriged(name, replicate):
    """The mean and covariance at the new points, by dense algebra."""
    known, z, cov = replicate
    whole = TABLE[name].whole
    weights = linalg.solve(cov, whole[known, 6:])
    return z @ weights, whole[6:, 6:] - whole[6:, known] @ weights


@blurred_or_not
@predicting_kernel
def test_conditioning_equals_kriging(name, blurred):
    kernel, scores, replicates = case(name, blurred)
    new = kernel.locate(TABLE[name].new_points)
    means, variances = evaluate(*kernel.solver().condition(scores, new))
    for row, replicate in enumerate(replicates):
        mean, covariance = kriged(name, replicate)
        np.testing.assert_allclose(means[row], mean, atol=1e-8)
        np.testing.assert_allclose(variances[row], np.diag(covariance), atol=1e-8)


@blurred_or_not
@predicting_kernel
def test_joint_draws_have_the_moments_of_kriging(name, blurred):
    kernel, scores, replicates = case(name, blurred)
    new = kernel.locate(TABLE[name].new_points)
    draws = evaluate(kernel.solver().simulate(scores, new, 1, 8000))[0]
    for row, replicate in enumerate(replicates):
        mean, covariance = kriged(name, replicate)
        np.testing.assert_allclose(draws[:, row].mean(axis=0), mean, atol=0.05)
        np.testing.assert_allclose(np.cov(draws[:, row].T), covariance, atol=0.06)


@blurred_or_not
@every_kernel
def test_leave_one_out_equals_brute_force(name, blurred):
    kernel, scores, replicates = case(name, blurred)
    mean, variance = evaluate(*kernel.solver().leave_one_out(scores))
    for row, (known, z, cov) in enumerate(replicates):
        for i, position in enumerate(known):
            rest = np.delete(np.arange(z.size), i)
            weights = linalg.solve(cov[np.ix_(rest, rest)], cov[rest, i])
            assert mean[row, position] == pytest.approx(weights @ z[rest], abs=1e-7)
            assert variance[row, position] == pytest.approx(cov[i, i] - weights @ cov[rest, i])


@blurred_or_not
@every_kernel
def test_sequential_conditionals_multiply_to_the_density(name, blurred):
    kernel, scores, replicates = case(name, blurred)
    mean, variance = evaluate(*kernel.solver().sequential(scores))
    for row, (known, z, cov) in enumerate(replicates):
        if name == "Separable" and known.size < 6:
            continue  # its holes are drawn, not integrated out
        logp = stats.norm.logpdf(z, mean[row, known], np.sqrt(variance[row, known])).sum()
        assert logp == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(z))


@every_kernel
def test_colouring_gives_the_correlation(name):
    root = evaluate(kernel_of(name).solver().colour(pt.eye(6)))[0]
    np.testing.assert_allclose(root.T @ root, TABLE[name].whole[:6, :6], atol=1e-9)


FILTERED = ["AR1", "AR", "ContinuousAR1", "sum at uneven times"]


@pytest.mark.parametrize("name", FILTERED)
@pytest.mark.parametrize("origins", [[-1, -1, 0, 0, 0, 3], [-1, 0, -1, 2, 1, 1]])
def test_forecasts_from_origins_equal_brute_force(name, origins):
    kernel, scores, _ = case(name, blurred=True)
    mean, variance = evaluate(*kernel.filter().sequential(scores, np.array(origins)))
    for row, point in np.ndindex(Z.shape):
        cov = TABLE[name].whole[:6, :6] + np.diag(BLUR[row])
        known = np.flatnonzero(PRESENT[row, : origins[point] + 1])
        weights = linalg.solve(cov[np.ix_(known, known)], cov[known, point])
        assert mean[row, point] == pytest.approx(weights @ Z[row, known])
        assert variance[row, point] == pytest.approx(
            cov[point, point] - weights @ cov[known, point]
        )


@pytest.mark.parametrize("name", FILTERED)
def test_a_point_cannot_be_its_own_origin(name):
    kernel, scores, _ = case(name, blurred=True)
    with pytest.raises(ValueError, match="earlier point"):
        evaluate(*kernel.filter().sequential(scores, np.arange(6)))


def test_the_state_space_of_a_long_autoregression_has_its_likelihood():
    kernel = k.AR([0.7, -0.4, 0.5, 0.2], 6)
    _, scores, _ = case("AR", blurred=True)
    kalman, banded = evaluate(kernel.filter().logp(scores), kernel.solver().logp(scores))
    np.testing.assert_allclose(kalman, banded, atol=1e-12)


one_kernel_of_each_kind = pytest.mark.parametrize(
    "name", ["AR1", "ContinuousAR1", "Exponential", "Vecchia", "Separable", "sum at uneven times"]
)


def logp_by_first_parameter(name):
    """The replicates' log-densities as a function of that parameter, and a value for each."""
    first, *others = TABLE[name].values
    _, scores, _ = case(name)

    def logp(value):
        return TABLE[name].build(value, *others).solver().logp(scores)

    return logp, first * np.linspace(0.5, 1, len(Z))


@one_kernel_of_each_kind
def test_each_replicate_takes_its_own_parameter(name):
    logp, values = logp_by_first_parameter(name)
    expected = [evaluate(logp(value))[0][row] for row, value in enumerate(values)]
    np.testing.assert_allclose(evaluate(logp(values))[0], expected)


@one_kernel_of_each_kind
def test_gradient_by_a_parameter_for_each_replicate(name):
    assert_gradient(*logp_by_first_parameter(name))


@given(st.permutations(range(6)), st.sampled_from(["exact", 5]))
def test_the_order_of_sites_does_not_matter(order, count):
    def logp(order):
        kernel = k.Matern32(SITES[order], 0.8, neighbours=count)
        return evaluate(kernel.solver().logp(Scores(Z[:, order], PRESENT[:, order])))[0]

    np.testing.assert_allclose(logp(list(order)), logp(list(range(6))), atol=1e-9)


around_the_block_size = pytest.mark.parametrize("size", [1, 16, 17, 70, 245])


def random_covariance(size):
    sample = np.random.default_rng(size).normal(size=(size, 2 * size + 2))
    return np.cov(sample).reshape(size, size)


@around_the_block_size
def test_blocked_inverse_and_determinant_equal_numpys(size):
    matrix = random_covariance(size)
    inverse = np.triu(matrix)
    assert invert_in_place(inverse) == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(inverse @ matrix, np.eye(size), atol=1e-9)


@around_the_block_size
def test_blocked_inverse_reports_a_matrix_that_is_not_positive_definite(size):
    assert invert_in_place(-random_covariance(size)) == np.inf


SCATTERED = RNG.random((300, 2))


def test_max_min_order_matches_brute_force():
    order, gaps = neighbours.max_min_order(SCATTERED), cdist(SCATTERED, SCATTERED)
    for i in range(1, 300):
        assert order[i] == gaps[:, order[:i]].min(axis=1).argmax()


def test_neighbours_match_brute_force():
    order, gaps = neighbours.max_min_order(SCATTERED), cdist(SCATTERED, SCATTERED)
    hoods = neighbours.sequential(SCATTERED, np.empty(0, int), [np.arange(300)], 7)
    for i, (*others, site) in enumerate(hoods.members[hoods.order]):
        nearest = order[:i][np.argsort(gaps[order[i], order[:i]])[:7]]
        assert site == order[i]
        assert set(others) - {-1} == set(nearest)


def test_threaded_vecchia_is_close_to_exact_on_a_line():
    times = np.sort(RNG.random(4500)) * 500  # Markov, so two neighbours either side nearly suffice
    exact = k.ContinuousAR1(times, 0.5).solver()
    z = evaluate(exact.colour(RNG.normal(size=(1, 4500))))[0]
    scores = Scores(pt.constant(z), np.ones(z.shape, bool))
    vecchia = k.Exponential(times, 0.5).solver()
    approximate, expected = evaluate(vecchia.logp(scores), exact.logp(scores))
    assert approximate == pytest.approx(expected, rel=1e-6)


def test_vecchia_leave_one_out_is_that_of_the_approximate_model():
    solver, z = k.Matern32(SITES, 0.8, neighbours=2).solver(), RNG.normal(size=(1, 9))
    root = evaluate(solver.colour(pt.eye(9)))[0]
    precision = np.linalg.inv(root.T @ root)
    mean, variance = evaluate(*solver.leave_one_out(Scores(pt.constant(z), np.ones((1, 9), bool))))
    np.testing.assert_allclose(variance[0], 1 / np.diag(precision))
    np.testing.assert_allclose(mean, z - z @ precision * variance, atol=1e-10)


def test_distances_cross_the_date_line_and_the_pole():
    sites = [[179.5, 0], [-179.5, 0], [0, 89.5], [180, 89.5]]
    matrix = k.Exponential(sites, 0.01, lonlat=True).matrix()
    np.testing.assert_allclose(-100 * np.log([matrix[0, 1], matrix[2, 3]]), 111.19, rtol=1e-4)


def test_a_smooth_kernel_is_positive_definite_over_the_whole_globe():
    globe = np.column_stack([RNG.uniform(-180, 180, 80), RNG.uniform(-90, 90, 80)])
    assert np.linalg.eigvalsh(k.Matern52(globe, 2e-4, lonlat=True).matrix()).min() > 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: k.AR1(1.0, 3), r"rho must be in \(-1, 1\)"),
        (lambda: k.Exchangeable(-0.6, 3), r"in \(-0.5, 1\)"),
        (lambda: k.Exponential([[0, 0], [0, 0]], 1), "nugget"),
        (lambda: k.Exponential([[180, 0], [-180, 0]], 1, lonlat=True), "nugget"),
        (lambda: k.Exponential([[0, 95], [1, 0]], 1, lonlat=True), "in that order"),
        (lambda: k.Exponential([[0, np.nan]], 1), "finite"),
        (lambda: k.ContinuousAR1([0, 2, 1], 1), "increasing"),
        (lambda: k.Cycle([0, 2, 1], 1, 3), "increasing"),
        (lambda: k.Sum([]), "list"),
        (lambda: k.Sum([k.AR1(0.5, 3)] * 2, [0.5, 0.6]), "sum to 1"),
        (lambda: k.Sum([k.AR1(0.5, 3)] * 2, [0.5, 0.3, 0.2]), "a share for each"),
        (lambda: k.Sum([k.AR1(0.5, 3), k.Cycle([0, 2, 4], 1, 9)]), "same points"),
        (lambda: k.Unstructured([[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: k.Unstructured([[1, 2], [2, 1]]), "positive definite"),
        (lambda: k.Unstructured(pm.LKJCorr.dist(3, 2)), "Cholesky"),
    ],
)
def test_bad_kernels_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_vectorised_exponential_has_every_digit():
    x = np.concatenate([np.linspace(-5, 700, 5001), [0, 1e-300, np.nan]])
    np.testing.assert_allclose(evaluate(exp_minus(pt.constant(x)))[0], np.exp(-x), rtol=5e-16)


def test_the_vectorised_exponential_vanishes_far_out():
    assert evaluate(exp_minus(pt.constant([1e9, np.inf])))[0].max() < 1e-300
