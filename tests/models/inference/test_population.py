"""Sequential Monte Carlo, on densities whose draws are known."""

import numpy as np
import pytest
from scipy import stats

from circopula.models.inference.diagnostics import pareto_k
from circopula.models.inference.population import draw_population
from circopula.models.inference.student import Student
from circopula.models.runtime.progress import Silent


def standard(periods):
    return Student(np.zeros(len(periods)), np.eye(len(periods)), np.array(periods), 3.0)


@pytest.mark.parametrize("step", [0.3, 1.0])
def test_a_proposal_keeps_the_t_law(step):
    rng = np.random.default_rng(0)
    points = stats.multivariate_t(np.zeros(3), df=3).rvs(5000, 1)
    for _ in range(5):
        points = standard([np.inf] * 3).propose(points, step, rng)
    assert stats.kstest((points**2).sum(axis=1) / 3, stats.f(3, 3).cdf).pvalue > 0.01


@pytest.fixture(scope="module")
def population():
    """Draws of a far, skewed coordinate, and of an angle that lies opposite the start."""

    def log_density(x):
        return 2 * x[0] - np.exp(x[0] - 12) + 2 * np.cos(x[1] - 3)

    start = standard([np.inf, 2 * np.pi])
    return draw_population(log_density, start, 1000, np.random.default_rng(0), Silent())


def test_the_draws_follow_a_far_skewed_target(population):
    points = population.points
    turned = (points[:, 1] - 3 + np.pi) % (2 * np.pi) - np.pi
    assert stats.kstest(points[:, 0] - 12, stats.loggamma(2).cdf).pvalue > 0.01
    assert stats.kstest(turned, stats.vonmises(2).cdf).pvalue > 0.01


def test_the_last_guide_covers_the_targets_tail(population):
    assert population.fidelity.pareto_k < 0.5


def test_the_moves_part_the_resampled_copies(population):
    assert np.unique(population.points[:, 0]).size > 950


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_is_the_shape_of_the_weights_tail(shape):
    weights = stats.genpareto(shape).rvs(20_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.15)
