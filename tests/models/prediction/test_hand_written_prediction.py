"""`circopula.predict`: prediction from the posterior of a hand-written model."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from arviz_base import from_dict
from helpers import gap, moment_z_scores, paper_models, reference
from scipy import stats

import circopula as cc
from circopula.models.posterior_fit import PosteriorFit
from circopula.models.prediction import tiles

RNG = np.random.default_rng(0)
SITES, NEW = RNG.uniform(0, 5, (12, 2)), RNG.uniform(0, 5, (12, 2))
Y = oracles.ar1_series(3, (3, 12), 6.1, 3.0, 0.6)
GAPPY = np.where(np.arange(36).reshape(3, 12) % 7 == 3, np.nan, Y)
TIMES = np.cumsum(RNG.uniform(0.5, 2, 12))
DRAWS = {
    "mu": RNG.normal(6.1, 0.2, (2, 3)),
    "log_kappa": RNG.normal(1, 0.2, (2, 3)),
    "log_decay": RNG.normal(-0.5, 0.2, (2, 3)),
    "log_sigma": RNG.normal(0.3, 0.2, (2, 3)),
    "rho": RNG.uniform(0.4, 0.8, (2, 3)),
    "slope": RNG.normal(0.3, 0.1, (2, 3)),
}


def tree(**more):
    return from_dict({"posterior": DRAWS | more})


def decay():
    return pm.math.exp(pm.Normal("log_decay"))


def rho():
    return pm.Uniform("rho", -1, 1)


def written(kernel, angles, mean=lambda mu: mu, coords=None, **options):
    with pm.Model(coords=coords) as model:
        marginal = cc.VonMises(mean(pm.VonMises("mu", 0, 0.1)), pm.math.exp(pm.Normal("log_kappa")))
        if options.get("copula") == "wrapped":
            options["copula"] = cc.Wrapped(pm.math.exp(pm.Normal("log_sigma")))
        cc.CircularCopula("y", marginal, kernel(), observed=angles, **options)
    return model


def assert_same(prediction, expected):
    assert prediction.attrs == expected.attrs
    xr.testing.assert_equal(prediction.coords.to_dataset(), expected.coords.to_dataset())
    for name in ("median", "lower", "upper", "arc_length", "draws"):
        assert prediction[name].dims == expected[name].dims
        assert gap(prediction[name], expected[name]).max() < 1e-6
        assert prediction[name].min() >= 0 and prediction[name].max() < 2 * np.pi


@pytest.fixture(scope="module")
def adriatic(data_dir):
    """The paper's model by hand, and its posterior as a fit of the same ready model."""
    ready = paper_models()["adriatic"]
    sites, angles = ready.specification.angles.layout.sites.points, ready.angles[0]
    with pm.Model() as model:
        mu, log_kappa = pm.Uniform("mu", -np.pi, np.pi), pm.Normal("log_kappa", 0, 2)
        rate = pm.Deterministic("decay", pm.math.exp(pm.Normal("log_decay", 0, 2)))
        marginal = cc.VonMises(mu, pm.math.exp(log_kappa))
        cc.CircularCopula("y", marginal, cc.Exponential(sites, rate), observed=angles)
        idata = cc.sample(random_seed=1)
    return model, idata, PosteriorFit(ready, idata)


@pytest.mark.short_calibration
def test_the_adriatic_model_matches_the_papers_posterior(adriatic):
    _, _, fit = adriatic
    assert max(map(abs, moment_z_scores(fit, reference("adriatic", "posterior")).values())) < 3.5


@pytest.mark.short_calibration
def test_the_adriatic_model_is_kriged_as_the_ready_one_is(adriatic):
    model, idata, fit = adriatic
    new = fit.model.specification.angles.layout.sites.points[::16] + 0.07
    kriged = cc.predict(idata, new, model=model, random_seed=0)
    assert_same(kriged, fit.predict(new, random_seed=0))


CASES = {
    "field": (lambda: cc.Exponential(SITES, decay()), cc.SpatialModel, (Y[0], SITES), {"at": NEW}),
    "one site": (
        lambda: cc.Exponential(SITES, decay()),
        cc.SpatialModel,
        (Y, SITES),
        {"at": [1.0, 2.0]},
    ),
    "gaps in fields": (lambda: cc.Exponential(SITES, decay()), cc.SpatialModel, (GAPPY, SITES), {}),
    "globe": (
        lambda: cc.Exponential(SITES / 100, decay(), lonlat=True),
        cc.SpatialModel,
        (Y[0], SITES / 100, True),
        {"at": pd.DataFrame(NEW[:2] / 100, ["a", "b"], ["lon", "lat"])},
    ),
    "paths": (lambda: cc.AR1(rho()), cc.TimeSeriesModel, (GAPPY,), {"ahead": 3, "joint": True}),
    "gaps in a series": (lambda: cc.AR1(rho()), cc.TimeSeriesModel, (GAPPY[0],), {}),
    "uneven": (
        lambda: cc.ContinuousAR1(TIMES, decay()),
        cc.TimeSeriesModel,
        (Y, TIMES),
        {"at": [3.3, 20.0]},
    ),
}


@pytest.mark.parametrize(
    ("case", "copula"),
    [(case, "gaussian") for case in CASES]
    + [("paths", "wrapped"), ("paths", "projected"), ("field", "projected")],
)
def test_it_gives_what_the_ready_model_gives(case, copula):
    kernel, ready_class, data, question = CASES[case]
    question = question | {"random_seed": 0}
    radii = np.random.default_rng(1).rayleigh(size=(2, 3, *data[0].shape))
    idata = tree(y_radius=radii, radius=radii.reshape(2, 3, -1, 12))
    model = written(kernel, data[0], copula=copula)
    assert_same(
        cc.predict(idata, model=model, draws=12, **question),
        PosteriorFit(ready_class(*data, copula=copula, exact=True), idata).predict(
            draws=12, **question
        ),
    )


def test_it_gives_what_the_space_time_model_gives():
    def kernel():
        return cc.Separable(cc.AR1(rho(), 3), cc.Exponential(SITES, decay()))

    question = {"ahead": 2, "draws": 12, "random_seed": 0}
    assert_same(
        cc.predict(tree(), NEW[:4], model=written(kernel, Y.ravel()), **question),
        PosteriorFit(cc.SpaceTimeModel(Y, SITES), tree()).predict(NEW[:4], **question),
    )


@pytest.fixture(scope="module")
def sloping():
    """A field whose mean has a slope, and one draw of its posterior."""
    model = written(
        lambda: cc.Exponential(SITES, decay()),
        Y[0],
        lambda mu: mu + pm.VonMises("slope", 0, 1) * SITES[:, 0],
    )
    # As `cc.sample` returns an angle: a whole turn from where the model holds it.
    return model, tree(slope=2 * np.pi - DRAWS["slope"]).isel(chain=[0], draw=[0])


def test_a_mean_that_varies_must_be_given_even_at_as_many_new_sites(sloping):
    model, idata = sloping
    with pytest.raises(ValueError, match="Give marginal= at the new points"):
        cc.predict(idata, NEW, model=model)


@pytest.mark.parametrize("tile", [tiles.TILE, 500])
def test_a_mean_that_varies_is_kriged_as_by_a_dense_solver(sloping, tile, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", tile)
    model, idata = sloping
    at_new = cc.VonMises(model["mu"] + model["slope"] * NEW[:, 0], pm.math.exp(model["log_kappa"]))
    prediction = cc.predict(idata, NEW, 0.8, model=model, marginal=at_new, draws=0)

    mu, log_kappa, log_decay, slope = (
        DRAWS[name][0, 0] for name in ("mu", "log_kappa", "log_decay", "slope")
    )
    law = stats.vonmises(np.exp(log_kappa))
    both = np.vstack([SITES, NEW])
    matrix = np.exp(-np.exp(log_decay) * np.linalg.norm(both[:, None] - both, axis=2))
    z = stats.norm.ppf(law.cdf(np.angle(np.exp(1j * (Y[0] - mu + slope * SITES[:, 0])))))
    weights = np.linalg.solve(matrix[:12, :12], matrix[:12, 12:])
    sd = np.sqrt(1 - (weights * matrix[:12, 12:]).sum(axis=0))
    for name, level in {"lower": 0.1, "median": 0.5, "upper": 0.9}.items():
        deviation = law.ppf(stats.norm.cdf(stats.norm.ppf(level, z @ weights, sd)))
        assert gap(prediction[name], mu - slope * NEW[:, 0] + deviation).max() < 1e-6


def test_leading_axes_keep_the_models_labels():
    coords = {"beach": ["north", "south"], "animal": list("abc"), "release": range(1, 7)}
    angles = GAPPY.reshape(2, 3, 6)
    model = written(lambda: cc.AR1(rho()), angles, coords=coords, dims=list(coords))
    prediction = cc.predict(tree(), model=model, draws=2)["median"]
    assert prediction.dims == ("beach", "animal", "time") and list(prediction["time"]) == [
        *range(1, 7)
    ]
    rows = cc.predict(tree(), model=written(lambda: cc.AR1(rho()), angles.reshape(6, 6)))
    assert gap(prediction.sel(beach="south"), rows["median"][3:]).max() < 1e-6


def test_a_marginal_for_each_column_is_imputed():
    marginals = [cc.VonMises(6, 2), cc.Gamma(2, 1)]
    angles = [[np.nan, 3.0], [5.5, np.nan]]
    with pm.Model():
        cc.CircularCopula("y", marginals, cc.AR1(rho()), observed=angles)
        prediction = cc.predict(tree().isel(chain=[0], draw=[0]))
    known = cc.CircularCopula.dist(marginals, cc.AR1(DRAWS["rho"][0, 0]))
    np.testing.assert_allclose(
        prediction["upper"], cc.conditional(known, angles).arc()["upper"], 1e-6
    )


def test_it_takes_the_tree_of_pm_sample():
    with written(lambda: cc.AR1(rho()), GAPPY, origin=3.0):
        idata = pm.sample(
            5,
            tune=5,
            chains=1,
            step=pm.Slice(compile_kwargs={"mode": "FAST_COMPILE"}),
            compile_kwargs={"mode": "FAST_COMPILE"},
            compute_convergence_checks=False,
            progressbar=False,
            random_seed=1,
        )
        prediction = cc.predict(idata, ahead=2, draws=5)
    ready = PosteriorFit(cc.TimeSeriesModel(GAPPY, origin=3.0), idata)
    assert_same(prediction, ready.predict(ahead=2, draws=5))


def tree_of_other_angles():
    idata = tree()
    idata["observed_data"] = xr.Dataset({"y": (("a", "b"), Y + 0.1)})
    return idata


@pytest.fixture(scope="module")
def models():
    return {
        "series": written(lambda: cc.AR1(rho()), Y),
        "field": written(lambda: cc.Exponential(SITES, decay()), Y[0]),
        "empty": pm.Model(),
        "none": None,
    }


@pytest.mark.parametrize(
    ("make_tree", "message"),
    [
        (lambda: from_dict({"posterior": {"mu": DRAWS["mu"]}}), "lacks log_kappa, rho"),
        (tree_of_other_angles, "not the one that idata was sampled with"),
        (lambda: DRAWS, "fit.predict"),
    ],
)
def test_a_wrong_tree_is_named(models, make_tree, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cc.predict(make_tree(), ahead=1, model=models["series"])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("series", {"var_name": "z"}, "Give var_name="),
        ("series", {"at": 3}, "use ahead=3"),
        ("series", {"at": pd.date_range("2020", periods=2)}, "list of numbers"),
        ("series", {"ahead": 2, "marginal": cc.VonMises(np.ones(3), 1)}, "does not broadcast"),
        ("series", {"marginal": cc.VonMises(1, 1)}, "for new points"),
        ("field", {"ahead": 1}, "no steps to forecast"),
        ("field", {"at": np.ones((2, 3))}, "need 2 coordinates"),
        ("empty", {}, "no observed CircularCopula"),
        ("none", {}, "give it model="),
    ],
)
def test_a_wrong_request_is_named(models, model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cc.predict(tree(), model=models[model], **options)
