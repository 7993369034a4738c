"""The three copulas: density, marginals, draws and conditionals agree with each other."""

import itertools
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import pytest
from helpers import assert_gradient, gap
from scipy import stats

import circopula as cc
from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.copulas import Gaussian, Projected
from circopula.distributions.copulas.base import LEAVE_ONE_OUT, SEQUENTIAL
from circopula.distributions.joint import Joint
from circopula.distributions.marginals.columns import Columns
from circopula.distributions.predictive import Conditional

MARGINALS = [cc.WrappedCauchy(2, 0.3), cc.VonMises(2, 2)]
VON_MISES = cc.VonMises(1.0, 0.8)
SERIES = np.array([[0.3, 5.9, np.nan, 4.6, 3.9], [np.nan, 2.0, 3.3, 4.4, 5.0]])
SCORE_STEP = 0.1


def logp(joint, y):
    return evaluate(joint.logp(pt.constant(np.asarray(y, dtype=float))))[0]


def pair(copula, rho=0.6):
    return Joint(Columns(MARGINALS), cc.AR1(rho, 2), copula)


def pair_density(name, y):
    """The density at angles (n, 2); the projected copula's radii are integrated out."""
    if name != "projected":
        return np.exp(logp(pair(Gaussian() if name == "gaussian" else cc.Wrapped(1.4)), y))
    radius = pt.dvector()
    density = Function([radius], [pair(Projected(radius)).logp(pt.constant(y))]).bind()
    nodes, weights = np.polynomial.legendre.leggauss(20)
    radii = 3.5 * (1 + nodes)
    rule = list(zip(radii, 3.5 * weights * stats.rayleigh.pdf(radii), strict=True))
    return sum(
        u * v * np.exp(density([r, s])[0]) for (r, u), (s, v) in itertools.product(rule, rule)
    )


def draws_of(joint, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, *shape))
    return evaluate(joint.from_noise(pt.constant(noise)))[0]


class Grid(NamedTuple):
    """A pair's density on 120 × 120 angles, with its marginal densities and the nodes' widths."""

    name: str
    density: np.ndarray
    margins: list
    widths: list


@pytest.fixture(scope="module", params=["gaussian", "wrapped", "projected"])
def grid(request):
    # Equal steps in the scores put nodes close to the Gaussian copula's singular corners.
    z = -6 + SCORE_STEP * (np.arange(120) + 0.5)
    axes = [marginal.quantile(stats.norm.cdf(z)) for marginal in MARGINALS]
    margins = [np.exp(m.logpdf(axis)) for m, axis in zip(MARGINALS, axes, strict=True)]
    widths = [stats.norm.pdf(z) * SCORE_STEP / margin for margin in margins]
    angles = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    density = pair_density(request.param, angles.reshape(-1, 2)).reshape(120, 120)
    return Grid(request.param, density, margins, widths)


def test_pair_integrates_to_one(grid):
    assert grid.widths[0] @ grid.density @ grid.widths[1] == pytest.approx(1, abs=1e-5)


def test_pair_has_its_marginals(grid):
    _, density, margins, widths = grid
    np.testing.assert_allclose((density @ widths[1])[30:90], margins[0][30:90], rtol=1e-4)
    np.testing.assert_allclose((widths[0] @ density)[30:90], margins[1][30:90], rtol=1e-4)


def test_pair_agrees_with_its_draws(grid):
    copulas = {"gaussian": Gaussian(), "wrapped": cc.Wrapped(1.4), "projected": Projected()}
    draws = draws_of(pair(copulas[grid.name]), (20_000, 2))
    edges = np.array([0, 50, 60, 70, 120])
    mass = grid.density * np.outer(*grid.widths)
    mass = np.add.reduceat(np.add.reduceat(mass, edges[:-1], axis=0), edges[:-1], axis=1)
    scores = [marginal.scores(column) for marginal, column in zip(MARGINALS, draws.T, strict=True)]
    counts = np.histogram2d(*scores, bins=[edges * SCORE_STEP - 6] * 2)[0]
    assert stats.chisquare(counts.ravel(), (mass / mass.sum()).ravel() * 20_000).pvalue > 0.01


@pytest.mark.parametrize("name", ["gaussian", "wrapped", "projected"])
def test_only_the_gaussian_copula_has_a_seam(name):
    origin = 2 + np.pi
    before, after = pair_density(name, np.array([[origin - 1e-7, 4.5], [origin + 1e-7, 4.5]]))
    assert (before == pytest.approx(after, rel=1e-5)) == (name != "gaussian")


def test_wrapped_tends_to_gaussian():
    wrapped, gaussian = (
        Joint(VON_MISES, cc.AR1(0.7, 5), c) for c in (cc.Wrapped(0.05), Gaussian())
    )
    np.testing.assert_allclose(logp(wrapped, SERIES), logp(gaussian, SERIES), rtol=1e-9)


@pytest.mark.parametrize("sigma", [0.6, 1.5, 4.0])
@pytest.mark.parametrize("dense", [False, True])
def test_wrapped_equals_the_sum_over_windings(sigma, dense):
    matrix = cc.AR1(0.85, 5).matrix()
    joint = Joint(
        VON_MISES, cc.Unstructured(matrix) if dense else cc.AR1(0.85, 5), cc.Wrapped(sigma)
    )
    windings = 2 * np.pi * np.array(list(itertools.product(range(-6, 7), repeat=4)))
    for y, series_logp in zip(SERIES, logp(joint, SERIES), strict=True):
        known, margin = ~np.isnan(y), cc.WrappedNormal(0, sigma)
        w = margin.quantile(VON_MISES.cdf(y[known]))
        normal = stats.multivariate_normal(cov=sigma**2 * matrix[np.ix_(known, known)])
        rest = (VON_MISES.logpdf(y[known]) - margin.logpdf(w)).sum()
        expected = np.log(normal.pdf(w + windings).sum()) + rest
        assert series_logp == pytest.approx(expected, abs=1e-8)


def test_a_series_that_keeps_turning_gets_more_windings():
    y = np.arange(120) * 0.3
    joint = Joint(cc.VonMises(0, 0), cc.AR1(0.9995, 120), cc.Wrapped(3.0))
    w = np.unwrap(cc.WrappedNormal(0, 3.0).quantile(cc.VonMises(0, 0).cdf(y)))
    normal = stats.multivariate_normal(cov=9 * joint.kernel.matrix())
    total = np.logaddexp.reduce([normal.logpdf(w + 2 * np.pi * j) for j in range(-9, 4)])
    expected = total - cc.WrappedNormal(0, 3.0).logpdf(w).sum() - 120 * np.log(2 * np.pi)
    assert logp(joint, y) == pytest.approx(expected, abs=1e-6)


KERNELS = {
    "ar1": lambda rho: cc.AR1(rho, 5),
    "car1": lambda rho: cc.ContinuousAR1([0, 1, 1.5, 4, 5], rho),
    "dense": lambda rho: cc.Exchangeable(rho, 5),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", ["gaussian", "rounded", "wrapped", "projected"])
def test_gradient(name, kernel):
    def build(mu, kappa, rho, extra):
        copula = {"wrapped": cc.Wrapped(extra[0]), "projected": Projected(extra)}.get(
            name, Gaussian()
        )
        step = 0.3 if name == "rounded" else None
        joint = Joint(cc.VonMises(mu, kappa), KERNELS[kernel](rho), copula, resolution=step)
        return joint.logp(pt.constant(SERIES)) + extra.sum()

    assert_gradient(build, 1.0, 0.8, 0.6, [1.3, 0.5, 0.9, 2.0, 1.1])


def joint_for(name, kernel):
    radius = np.array([1.3, 0.5, 0.9, 2.0, 1.1])
    copula = {"wrapped": cc.Wrapped(1.6), "projected": Projected(radius)}.get(name, Gaussian())
    return Joint(VON_MISES, KERNELS[kernel](0.7), copula)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", ["gaussian", "wrapped"])
def test_sequential_densities_multiply_to_the_joint_one(name, kernel):
    joint = joint_for(name, kernel)
    in_turn = Conditional.of(joint, pt.constant(SERIES), SEQUENTIAL).logpdf(SERIES)
    np.testing.assert_allclose(np.nansum(in_turn, axis=1), logp(joint, SERIES), atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", ["gaussian", "wrapped"])
def test_the_density_of_an_angle_left_out_or_missing_is_a_ratio_of_joint_ones(name, kernel):
    joint = joint_for(name, kernel)
    whole = logp(joint, SERIES)
    left_out = Conditional.of(joint, pt.constant(SERIES), LEAVE_ONE_OUT).logpdf(SERIES)
    for k in (1, 3, 4):
        rest = np.where(np.arange(5) == k, np.nan, SERIES)
        np.testing.assert_allclose(left_out[:, k], whole - logp(joint, rest), atol=1e-8)
        imputed = Conditional.of(joint, pt.constant(rest), joint.kernel.own_points())
        np.testing.assert_allclose(imputed.logpdf(SERIES)[:, k], left_out[:, k], atol=1e-8)


def test_projected_conditional_integrates_the_radius_out():
    joint, radii = joint_for("projected", "ar1"), np.linspace(0, 8, 161)[1:]
    radius = np.tile(joint.copula.radius.data, (radii.size, 1))
    radius[:, 3] = radii
    by_radius = logp(joint.replace(copula=Projected(radius)), np.tile(SERIES[0], (radii.size, 1)))
    rest = logp(joint, np.where(np.arange(5) == 3, np.nan, SERIES[0]))
    expected = np.log(0.05 * stats.rayleigh.pdf(radii) @ np.exp(by_radius - rest))
    law = Conditional.of(joint, pt.constant(SERIES[0]), LEAVE_ONE_OUT)
    assert law.logpdf(SERIES[0])[3] == pytest.approx(expected, abs=1e-3)


@pytest.fixture(
    scope="module",
    params=list(itertools.product(["gaussian", "wrapped", "projected"], ["ar1", "dense"])),
    ids="-".join,
)
def prediction(request):
    """A joint distribution, new points, and their law given the first series."""
    joint = joint_for(*request.param)
    new = joint.kernel.locate([2, 5, 7])
    return joint, new, Conditional.of(joint, pt.constant(SERIES[0]), new)


def mass_on_arc(law, start, length):
    steps = (np.arange(4000)[:, None] + 0.5) / 4000
    return np.exp(law.logpdf(start + steps * length)).mean(axis=0) * length


def test_an_arc_holds_its_share_of_the_conditional_density(prediction):
    _, _, law = prediction
    arc = law.arc(0.9)
    np.testing.assert_allclose(mass_on_arc(law, arc["lower"], arc["arc_length"]), 0.9, atol=1e-5)


def test_the_median_halves_the_conditional_density_from_the_cut(prediction):
    joint, _, law = prediction
    median = law.arc(0.9)["median"]
    to_median = (median - law.cut) % (2 * np.pi)
    np.testing.assert_allclose(mass_on_arc(law, law.cut, to_median), 0.5, atol=1e-3)
    if not isinstance(joint.copula, Gaussian):
        assert gap(median, law.cut + np.pi).max() < 1e-6


def test_single_and_joint_draws_have_the_conditional_law(prediction):
    joint, new, law = prediction
    scores = joint.simulate(pt.constant(SERIES[0]), new, 5, 3000)
    for draws in (law.draw(3000, 1), evaluate(VON_MISES.from_scores(scores))[0]):
        assert stats.kstest(law.cdf(draws), "uniform").pvalue.min() > 0.002


@pytest.mark.parametrize("name", ["gaussian", "wrapped", "projected"])
def test_prediction_at_an_observed_point_is_the_observation(name):
    joint = joint_for(name, "ar1")
    arc = Conditional.of(joint, pt.constant(SERIES), joint.kernel.own_points()).arc()
    known = ~np.isnan(SERIES)
    assert gap(arc["median"], SERIES)[known].max() < 1e-7
    assert arc["arc_length"][known].max() < 1e-7 < arc["arc_length"][~known].min()


def test_rounding_bounds_the_spike_at_a_wall():
    def near_wall(resolution):
        joints = (
            Joint(cc.VonMises(np.pi + gap, 1), cc.AR1(0.8, 5), Gaussian(), resolution=resolution)
            for gap in (1e-2, 1e-5, 1e-8, 1e-11)
        )
        return np.array([logp(joint, np.zeros(5)) for joint in joints])

    np.testing.assert_allclose(near_wall(None), [6, 29, 53, 77], atol=0.6)
    assert np.ptp(near_wall(np.radians(10))) < 0.1


@pytest.mark.parametrize(
    ("kernel", "tolerance"), [(cc.AR1(0.9, 3), 0.02), (cc.Exchangeable(0.85, 3), 0.05)]
)
def test_rounded_likelihood_is_close_to_the_exact_rectangle_probability(kernel, tolerance):
    step, marginal = np.radians(10), cc.VonMises(0, 20)
    y = np.radians([[0, 0, 10], [-10, -10, -10], [20, 10, 10]])
    rounded = logp(Joint(marginal, kernel, Gaussian(), resolution=step), y) + 3 * np.log(step)
    normal = stats.multivariate_normal(cov=kernel.matrix(), seed=1)
    exact = normal.cdf(marginal.scores(y + step / 2), lower_limit=marginal.scores(y - step / 2))
    np.testing.assert_allclose(rounded, np.log(exact), atol=tolerance)


@pytest.mark.parametrize("mu", [0, 2, 5])  # the origin at an interval's centre, inside, at its end
def test_probabilities_of_all_rounded_series_sum_to_one(mu):
    step, values = np.radians(10), np.radians(np.arange(0, 360, 10))
    joint = Joint(cc.VonMises(np.radians(mu), 1), cc.AR1(0.995, 3), Gaussian(), resolution=step)
    total = np.exp(logp(joint, list(itertools.product(values, repeat=3)))).sum() * step**3
    assert total == pytest.approx(1, abs=1e-7)


def logp_of_a_leap(mu, kappa, rho, resolution=1e-4):
    """Of a step whose probability is too small for a double."""
    joint = Joint(cc.VonMises(mu, kappa), cc.AR1(rho, 3), Gaussian(), resolution=resolution)
    return joint.logp(pt.constant(np.array([0.1, 2.5, 2.501])))


def test_a_rounded_leap_keeps_its_density():
    rounded, plain = evaluate(logp_of_a_leap(0, 30, 0.99), logp_of_a_leap(0, 30, 0.99, None))
    assert plain < -1000
    assert rounded == pytest.approx(plain, abs=0.01)


def test_a_rounded_leap_keeps_its_gradient():
    assert_gradient(logp_of_a_leap, 0.0, 30.0, 0.99, rtol=1e-5)


def test_unsupported_combinations_name_a_supported_one():
    with pytest.raises(ValueError, match='copula="projected"'):
        cc.CircularCopula.dist(VON_MISES, cc.Exponential(np.arange(20), 1), copula=cc.Wrapped(1))


def test_projected_conditional_without_radii_matches_quadrature():
    dist = cc.CircularCopula.dist(MARGINALS, cc.AR1(0.6, 2), copula="projected")
    law, at = cc.conditional(dist, [4.5, np.nan]), np.array([0.5, 2.0, 3.5, 5.0])
    joint = pair_density("projected", np.column_stack([np.full(4, 4.5), at]))
    expected = joint / np.exp(MARGINALS[0].logpdf(4.5))
    np.testing.assert_allclose(np.exp(law.logpdf(at[:, None]))[:, 1], expected, rtol=0.04)


def test_radii_given_directions_have_their_joint_distribution():
    # Directions and radii drawn together: redrawn radii must be distributed as the true ones.
    rng, kernel = np.random.default_rng(4), cc.AR1(0.97, 12)
    a, b = rng.multivariate_normal(np.zeros(12), kernel.matrix(), size=(2, 3000))
    draw = Joint(cc.VonMises(0, 0), kernel, Projected()).latent_sampler(np.arctan2(b, a))
    true, redrawn = np.hypot(a, b), draw((), rng)
    for statistic in (lambda r: r[:, 0], lambda r: r[:, 5] - r[:, 6], lambda r: r.min(axis=1)):
        assert stats.ks_2samp(statistic(true), statistic(redrawn)).pvalue > 0.01
