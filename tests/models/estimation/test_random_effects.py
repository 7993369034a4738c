"""Random intercepts and slopes, from the formula to a fit of a table of trials."""

import numpy as np
import pandas as pd
import pytest
from expectations import tolerating
from scipy import stats

import circopula as cc
from circopula.models.data.design import Predictor
from circopula.models.data.units import Units
from circopula.models.estimation.coordinates import with_values

RNG = np.random.default_rng(0)
ANIMAL, X = np.repeat(np.arange(12), 12), RNG.normal(size=144)
SHIFTS, SLOPES = RNG.normal(0, 0.4, 12), RNG.normal(0, 0.3, 12)
TRIALS = pd.DataFrame(
    {
        "animal": ANIMAL + 20.0,
        "site": np.array(["p", "q"])[ANIMAL // 6],
        "tag": ANIMAL % 6,
        "f": np.tile(["a", "b", "c"], 48),
        "dose.mg": X,
        "y": RNG.vonmises(SHIFTS[ANIMAL] + (0.3 + SLOPES[ANIMAL]) * X, 20) % (2 * np.pi),
    }
)
FORMULA = "dose.mg + (1 + dose.mg|animal)"


def predictor(formula):
    return Predictor("mean", formula, TRIALS, Units())


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("(dose.mg|animal)", [("animal", 12, True, ["dose.mg"])]),
        ("(0 + dose.mg|animal)", [("animal", 12, False, ["dose.mg"])]),
        ("(1|animal) + (dose.mg - 1||animal)", [("animal", 12, True, ["dose.mg"])]),
        ("(0 + f|site)", [("site", 2, True, ["f[T.b]", "f[T.c]"])]),
        ("(1|site/tag)", [("site", 2, True, []), ("site:tag", 12, True, [])]),
        ("(1|site:tag) + (1|tag:site)", [("site:tag", 12, True, [])]),
        ("(1|site) + (1|tag)", [("site", 2, True, []), ("tag", 6, True, [])]),
    ],
)
def test_what_a_random_term_stands_for(formula, expected):
    terms = predictor(formula).random
    assert [(r.label, len(r.levels), r.intercept, r.terms) for r in terms] == expected


@pytest.mark.parametrize("formula", ["(0|site)", "((1|tag)|site)", "(1|site/)", "(log(tag)|site)"])
def test_a_senseless_random_term_is_refused(formula):
    with pytest.raises(ValueError, match="mean="):
        predictor(formula)


def test_a_combination_is_known_only_if_it_was_seen():
    nested = predictor("(1|site:animal)")
    assert (nested.arrays(TRIALS)["mean_by_site:animal"] == ANIMAL).all()
    with pytest.raises(ValueError, match=r"q:20\.0, which the fit has not seen"):
        nested.arrays(pd.DataFrame({"site": ["q"], "animal": [20]}))


def test_the_samplers_coordinates_change_neither_likelihood_nor_prior():
    model = cc.TimeSeriesModel(TRIALS["y"], kernel="independent", mean=FORMULA, data=TRIALS)
    spec = model.specification
    values = {"mu": 0.1, "kappa": 9.0, "mean_coef": [0.3], "mean_by_animal": SHIFTS}
    values |= {"mean_by_animal_sd": 0.2, "mean_by_animal_slope": SLOPES[None]}
    values |= {"mean_by_animal_slope_sd": [0.7]}
    mean = 0.1 + 0.3 * X + SHIFTS[ANIMAL] + SLOPES[ANIMAL] * (X - X.mean())
    x = with_values(spec, values, spec.graph.density.start)
    exact = stats.vonmises.logpdf(TRIALS["y"], 9, mean).sum()
    assert spec.objective("likelihood")(x)[0] == pytest.approx(exact)

    def log_prior(sd):
        """As a density of the effects themselves, by the slope of the map to them."""
        at = with_values(spec, values | {"mean_by_animal_sd": sd}, x)
        of_effects = spec.graph.density.mask(lambda rv: rv.name == "mean_by_animal")
        log_slope = np.log(at[of_effects] / SHIFTS).sum()
        return spec.objective("posterior")(at)[0] + log_slope - np.log(sd)

    def expected(sd):
        return stats.norm.logpdf(SHIFTS, 0, sd).sum() + stats.halfnorm.logpdf(sd)

    assert log_prior(0.9) - log_prior(0.1) == pytest.approx(expected(0.9) - expected(0.1))


@pytest.fixture(scope="module")
def fit():
    options = {"draws": 100, "tune": 100, "chains": 1, "compile": False, "random_seed": 1}
    with tolerating("chains have not fully converged"):
        return cc.fit(TRIALS, angle="y", units="radians", mean=FORMULA, **options)


def test_a_table_of_trials_is_taken_as_independent_and_without_walls(fit):
    assert fit.model.copula == "projected" and "walls" in fit.metadata["choice"]
    assert "independent trials" in " ".join(fit.metadata["assumptions"])
    assert "rho" not in fit.estimates


def test_a_table_of_trials_gives_back_its_slopes(fit):
    estimates = fit.estimates
    slopes = estimates["mean_coef"] + estimates["mean_by_animal_slope"]
    assert abs(slopes - 0.3 - SLOPES).max() < 0.2
    assert estimates["mean_by_animal_slope_sd"][0] == pytest.approx(SLOPES.std(), abs=0.12)


def test_a_prediction_has_the_animals_own_intercept_and_slope(fit):
    ahead = fit.predict(ahead=1, data=TRIALS[:1].assign(**{"dose.mg": 1.0}), draws=0)["median"]
    assert np.cos(ahead.item() - SHIFTS[0] - 0.3 - SLOPES[0]) > np.cos(0.3)


def test_random_effects_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cc.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_rows_with_fixed_terms_alone_are_said_to_be_a_series():
    fit = cc.fit(TRIALS, angle="y", units="radians", mean="dose.mg", method="ifm")
    assert 'kernel="independent"' in " ".join(fit.metadata["assumptions"])
