"""Each model recovers the parameters that its data were simulated with."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from expectations import expecting, tolerating
from helpers import gap
from scipy import stats
from scipy.spatial.distance import cdist

import circopula as cc

SITES = np.random.default_rng(7).random((60, 2)) * 10
# The checks allow 3.5 posterior sds, beside which one short chain's Monte Carlo error is small.
QUICK = {
    "draws": 80,
    "tune": 120,
    "chains": 1,
    "compile": False,
    "random_seed": 1,
    "target_accept": 0.8,
}


def sample_quickly(model, **options):
    with tolerating("not fully converged"):
        return model.sample(**QUICK | options)


def draw(marginal, kernel, **options):
    return pm.draw(
        cc.CircularCopula.dist(marginal, kernel, **options), random_seed=1, mode="FAST_COMPILE"
    )


def regression():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {
            "depth": rng.normal(size=240),
            "tide": rng.uniform(0, 6.28, 240),
            "sex": np.repeat(["f", "m"], 120),
        }
    )
    mean = 2 + 0.6 * data["depth"] + 0.4 * np.cos(data["tide"]) - 0.7 * (data["sex"] == "m")
    kappa = np.exp(1.8 + 0.4 * data["depth"])
    marginal = cc.VonMises(mean.values.reshape(40, 6), kappa.values.reshape(40, 6))
    y = draw(marginal, cc.AR1(0.5, 6))
    model = cc.TimeSeriesModel(
        y, mean="depth + circular(tide) + sex", concentration="depth", data=data
    )
    return model, {
        "mu": 2,
        "log_kappa": 1.8,
        "rho": 0.5,
        "concentration_coef[depth]": 0.4,
        "mean_coef[depth]": 0.6,
        "mean_coef[circular(tide)[cos]]": 0.4,
        "mean_coef[circular(tide)[sin]]": 0,
        "mean_coef[sex[T.m]]": -0.7,
    }


def replicated_fields():
    kernel = cc.Matern32(SITES[:30], 0.5, nugget=0.15, ratio=2.5, angle=0.6)
    y = draw(cc.WrappedCauchy(1, 0.75), kernel, origin=4.1, size=12)
    options = {"kernel": "matern32", "nugget": True, "anisotropic": True, "origin": 4.1}
    truth = {
        "mu": 1,
        "concentration": 0.75,
        "decay": 0.5,
        "nugget": 0.15,
        "ratio": 2.5,
        "angle": 0.6,
    }
    return cc.SpatialModel(y, SITES[:30], marginal="wrappedcauchy", **options), truth


def spatial_trend():
    east = SITES[:, 0] - 5
    y = (oracles.field(2, SITES, 0, 8, 0.8, replicates=4) + 5.5 + 0.15 * east) % (2 * np.pi)
    model = cc.SpatialModel(y, SITES, mean="east", data=pd.DataFrame({"east": east}))
    return model, {
        "mu": 5.5,
        "mean_coef[east]": 0.15,
        "log_decay": np.log(0.8),
        "log_kappa": np.log(8),
    }


def direction_with_speed():
    corr = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    rng = np.random.default_rng(2)
    z = rng.multivariate_normal(np.zeros(3), corr, size=150)
    x = rng.normal(size=150)
    speed = stats.weibull_min(2, scale=7 * np.exp(0.2 * x)).ppf(stats.norm.cdf(z[:, 2]))
    angles = {
        "wind": oracles.von_mises_of(z[:, 0], 1 + 0.5 * x, 6),
        "wave": oracles.von_mises_of(z[:, 1], 5, 9),
    }
    model = cc.MultivariateModel(
        pd.DataFrame(angles).assign(speed=speed),
        marginal={"speed": "weibull"},
        mean="x",
        data={"x": x},
    )
    truth = {
        "mu[wind]": 1,
        "kappa[wave]": 9,
        "shape[speed]": 2,
        "corr[wind, wave]": 0.6,
        "corr[wind, speed]": -0.3,
    }
    return model, truth | {"vonmises_mean_coef[wind, x]": 0.5, "weibull_mean_coef[speed, x]": 0.2}


def space_time():
    rng = np.random.default_rng(3)
    space = np.exp(-0.4 * cdist(SITES[:12], SITES[:12]))
    time = 0.6 ** abs(np.arange(20)[:, None] - np.arange(20))
    z = np.linalg.cholesky(time) @ rng.normal(size=(20, 12)) @ np.linalg.cholesky(space).T
    tide = np.sin(np.arange(20))
    y = oracles.von_mises_of(z, 3 + 0.5 * tide[:, None], 5)
    y[rng.random(z.shape) < 0.05] = np.nan
    model = cc.SpaceTimeModel(y, SITES[:12], mean="tide", data={"tide": tide})
    return model, {"mu": 3, "kappa": 5, "rho": 0.6, "decay": 0.4, "mean_coef[tide]": 0.5}


def skewed_ar2():
    y = draw(cc.SineSkewed(2, 1.5, 0.6), cc.AR([0.6, -0.4], 30), origin=5.0, size=15)
    model = cc.TimeSeriesModel(y, marginal="sineskewed", kernel="ar2", origin=5.0)
    return model, {"mu": 2, "skew": 0.6, "pacf[1]": 0.6, "pacf[2]": -0.4, "phi[1]": 0.84}


def wrapped_in_continuous_time():
    times = np.sort(np.random.default_rng(4).random(25)) * 20
    y = draw(cc.VonMises(4, 1), cc.ContinuousAR1(times, 0.3), copula=cc.Wrapped(1.4), size=14)
    return cc.TimeSeriesModel(y, times, copula="wrapped"), {
        "mu": 4,
        "kappa": 1,
        "decay": 0.3,
        "sigma": 1.4,
    }


CASES = [
    regression,
    replicated_fields,
    spatial_trend,
    direction_with_speed,
    space_time,
    skewed_ar2,
    wrapped_in_continuous_time,
]


def assert_recovered(table, truth, centre, spread):
    for name, value in truth.items():
        estimate, error = table.loc[name, [centre, spread]]
        miss = gap(estimate, value) if name.startswith("mu") else abs(estimate - value)
        assert miss < 3.5 * error < 2.5 * max(abs(value), 1), name


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A model of simulated data, and the true values of its parameters."""
    return request.param()


@pytest.mark.short_calibration
def test_the_mle_recovers_the_truth(case):
    model, truth = case
    fit = model.fit_mle()
    # Only the errors are judged, so one case is enough to pay for the summary's profiles.
    table = fit.summary() if isinstance(model, cc.SpaceTimeModel) else fit.result._wald(0.95)
    assert_recovered(table, truth, "estimate", "std_error")


@pytest.mark.short_calibration
def test_nuts_recovers_the_truth(case):
    model, truth = case
    assert_recovered(sample_quickly(model).summary(), truth, "mean", "sd")


OTHER_MARGINALS = {
    cc.WrappedNormal: {"mu": 1, "scale": 0.7},
    cc.Cardioid: {"mu": 1, "concentration": 0.4},
    cc.JonesPewsey: {"mu": 1, "kappa": 2, "psi": -0.6},
    cc.ProjectedNormal: {"mu": 1, "length": 1.8},
    cc.Axial: {"mu": 1, "kappa": 2.5},
}


@pytest.fixture(scope="module", params=OTHER_MARGINALS)
def exchangeable(request):
    """A family, its fit under an exchangeable kernel, and the true values."""
    family = request.param
    y = draw(family(**OTHER_MARGINALS[family]), cc.Exchangeable(0.5, 4), size=100)
    fit = cc.TimeSeriesModel(y, marginal=family, kernel="exchangeable").fit_mle()
    return family, fit, OTHER_MARGINALS[family] | {"rho": 0.5}


@pytest.mark.short_calibration
def test_other_marginals_are_recovered(exchangeable):
    _, fit, truth = exchangeable
    for name, value in truth.items():
        assert fit.estimates[name] == pytest.approx(value, rel=0.3, abs=0.15), name


@pytest.mark.short_calibration
def test_other_marginals_reach_at_least_the_likelihood_of_the_truth(exchangeable):
    _, fit, truth = exchangeable
    assert fit.loglik >= fit.model.loglik(truth)


@pytest.mark.short_calibration
def test_other_marginals_predict_within_their_period(exchangeable):
    family, fit, _ = exchangeable
    assert fit.predict(ahead=1)["median"].max() < family.period


@pytest.mark.short_calibration
def test_a_mixture_and_its_origin_are_recovered():
    y = draw(cc.VonMisesMixture([1, 4], [10, 5], [0.65, 0.35]), cc.AR1(0.6, 8), origin=2.4, size=50)
    estimates = cc.TimeSeriesModel(y, marginal="mixture").fit_mle().estimates
    assert gap(estimates["means"], [1, 4]).max() < 0.15
    assert gap(estimates["origin"], 2.4) < 0.8
    assert (estimates["weights"][0], estimates["rho"]) == pytest.approx((0.65, 0.6), abs=0.1)


ANIMAL = np.repeat(np.arange(10), 3)
EFFECTS = np.random.default_rng(5).normal(0, 0.4, 10)


@pytest.fixture(scope="module")
def animals():
    y = oracles.ar1_series(1, (30, 5), 2 + EFFECTS[ANIMAL, None], 12, 0.3)
    return cc.TimeSeriesModel(y, mean="(1|animal)", data={"animal": ANIMAL})


@pytest.fixture(scope="module")
def animals_fit(animals):
    return sample_quickly(animals)


@pytest.mark.short_calibration
def test_random_intercepts_and_their_spread_are_recovered(animals_fit):
    assert np.corrcoef(animals_fit.estimates["mean_by_animal"], EFFECTS)[0, 1] > 0.9
    assert animals_fit.estimates["mean_by_animal_sd"] == pytest.approx(EFFECTS.std(), abs=0.2)


@pytest.mark.short_calibration
def test_a_far_forecast_returns_to_its_random_intercept(animals_fit):
    farthest = animals_fit.predict(ahead=20, draws=0)["median"][:, -1]
    assert gap(farthest, 2 + EFFECTS[ANIMAL]).max() < 0.35


def test_random_intercepts_have_no_mle(animals):
    with pytest.raises(ValueError, match="Random intercepts are latent"):
        animals.fit_mle()


@pytest.fixture(scope="module")
def projected_field():
    return draw(cc.VonMises(1, 1), cc.Exponential(SITES, 0.25), copula="projected")


@pytest.fixture(scope="module", params=["exact", 10])
def projected_field_fit(request, projected_field):
    model = cc.SpatialModel(projected_field, SITES, copula="projected", neighbours=request.param)
    with expecting("two opposite directions"):  # this one field does, though its marginal does not
        return sample_quickly(model)


@pytest.mark.short_calibration
def test_the_projected_copula_recovers_the_range_of_a_field(projected_field_fit):
    assert_recovered(projected_field_fit.summary(), {"log_decay": np.log(0.25)}, "mean", "sd")


@pytest.mark.short_calibration
def test_projected_draws_beside_a_site_stay_near_its_angle(projected_field_fit, projected_field):
    draws = projected_field_fit.predict(SITES[:3] + 1e-5, draws=20, joint=True)["draws"]
    assert gap(draws, projected_field[:3, None]).max() < 0.3


@pytest.fixture(scope="module")
def projected_network_fit():
    kernel = cc.Separable(cc.AR1(0.7, 8), cc.Exponential(SITES[:8], 0.2))
    y = draw(cc.VonMises(1, 1), kernel, copula="projected").reshape(8, 8)
    with tolerating("from the mean of the angles themselves"):  # so few barely fix the mean
        return sample_quickly(cc.SpaceTimeModel(y, SITES[:8], copula="projected"))


def test_the_projected_copula_recovers_rho_in_space_and_time(projected_network_fit):
    assert_recovered(projected_network_fit.summary(), {"rho": 0.7}, "mean", "sd")


def test_projected_draws_in_space_and_time_have_an_axis_for_each(projected_network_fit):
    draws = projected_network_fit.predict(SITES[8:11], ahead=2, draws=10)["draws"]
    assert draws.shape == (2, 3, 10)


FIELD = oracles.field(3, SITES, 1, 3, 0.5)


def gap_between_upper_ends(first, second):
    """How far two fits' prediction arcs differ, at a few new sites."""
    new = SITES[:5] + 0.3
    return gap(first.predict(new)["upper"], second.predict(new)["upper"]).max()


@pytest.fixture(scope="module")
def dense_and_vecchia():
    """Fits of a field with gaps; the second conditions on all the other sites."""
    y = np.where(np.arange(25) % 9 == 0, np.nan, FIELD[:25])
    return [cc.SpatialModel(y, SITES[:25], neighbours=n).fit_mle() for n in ("exact", 24)]


def test_vecchia_with_all_neighbours_has_the_dense_maximum(dense_and_vecchia):
    dense, vecchia = dense_and_vecchia
    assert vecchia.loglik == pytest.approx(dense.loglik, abs=1e-8)


def test_vecchia_with_all_neighbours_has_the_dense_predictions(dense_and_vecchia):
    assert gap_between_upper_ends(*dense_and_vecchia) < 1e-5


def test_the_summary_owns_up_to_vecchia(dense_and_vecchia):
    _, vecchia = dense_and_vecchia
    assert "Vecchia approximation with 24" in repr(vecchia.summary())


def test_a_function_may_build_the_kernel():
    def matern12(points):
        return cc.FromGP(points, pm.gp.cov.Matern12(2, ls=pm.LogNormal("length", 0, 2)))

    built = cc.SpatialModel(FIELD, SITES, kernel=matern12).fit_mle()
    named = cc.SpatialModel(FIELD, SITES, kernel="exponential").fit_mle()
    assert 1 / built.estimates["length"] == pytest.approx(named.estimates["decay"], rel=1e-3)
    assert gap_between_upper_ends(built, named) < 1e-3


def test_a_function_may_build_a_marginal():
    def gumbel():
        return cc.Linear(pm.Gumbel.dist(pm.Normal("location", 18, 10), 2))

    speeds = stats.gumbel_r(20, 2).rvs(60, random_state=1)
    model = cc.MultivariateModel(np.column_stack([FIELD, speeds]), marginal=["vonmises", gumbel])
    location, _ = stats.gumbel_r.fit(speeds, fscale=2)
    assert model.fit_mle().estimates["location"] == pytest.approx(location, abs=0.1)


@pytest.mark.parametrize(
    "formula", ["open('x')", "depth.sum()", "I(__import__('os'))", "0 + depth", "[1][0]"]
)
def test_a_formula_is_never_run_as_code(formula):
    with pytest.raises(ValueError, match="Cannot read mean="):
        cc.SpatialModel(np.zeros(60), SITES, mean=formula, data={"depth": SITES[:, 0]})


ODD_NAME = "print('hi') {x}"


@pytest.fixture(scope="module")
def trend_fit():
    """A trend of 0.2 in a covariate with an odd name, whose values lie far from zero."""
    data = pd.DataFrame({ODD_NAME: SITES[:, 0] + 1000, "soil": ["clay", "sand"] * 30})
    y = (oracles.field(2, SITES, 0, 20, 2.0) + 0.2 * SITES[:, 0]) % (2 * np.pi)
    return cc.SpatialModel(y, SITES, mean=f"`{ODD_NAME}` + soil", data=data).fit_mle()


def test_the_slope_of_a_covariate_far_from_zero_is_recovered(trend_fit):
    assert trend_fit.estimates["mean_coef"][0] == pytest.approx(0.2, abs=0.04)


def test_a_label_shows_the_odd_name_and_the_centring(trend_fit):
    labels = trend_fit.summary().index
    assert any(label.startswith(f"mean_coef[{ODD_NAME} -100") for label in labels)


def test_new_covariates_are_centred_as_the_old_were(trend_fit):
    prediction = trend_fit.predict([[50, 50]], data={ODD_NAME: [1020], "soil": ["clay"]})
    assert gap(prediction["median"], 4).max() < 0.6


def test_a_new_level_is_refused_by_name(trend_fit):
    with pytest.raises(ValueError, match="'peat'"):
        trend_fit.predict([[1, 1]], data={ODD_NAME: [1000], "soil": ["peat"]})


def test_a_prediction_needs_its_covariates(trend_fit):
    with pytest.raises(ValueError, match="Give data="):
        trend_fit.predict([[1, 1]])


@pytest.mark.short_calibration
def test_mixtures_predict_protein_angles_better_than_the_von_mises(data_dir):
    table = pd.read_csv(data_dir / "field" / "tim8_dihedrals.csv")
    train, test = table[::2], table[1::2]

    def score(marginal):
        fit = cc.MultivariateModel(train, marginal=marginal).fit_mle()
        return fit.score(test, given=test.assign(psi=np.nan))

    plain, mixed = score("vonmises"), score("mixture")
    assert mixed["log_score"] < plain["log_score"] - 0.3
    assert mixed["coverage"] > 0.88


@pytest.fixture
def waves(data_dir):
    return pd.read_csv(data_dir / "field" / "adriatic_waves_2010-04-02.csv")


@pytest.mark.short_calibration
def test_waves_are_forecast_in_space_and_time(waves):
    angles = waves.pivot(index="hour", columns=["Lon", "Lat"], values="Dm").iloc[:8, ::20]
    sites = angles.columns.to_frame(index=False)
    model = cc.SpaceTimeModel(angles.to_numpy()[:7], sites, lonlat=True, units="degrees")
    # The correlation is so strong that the joint maximum gives up the marginal.
    with expecting("further from the angles' own", "flat in log_kappa"):
        fit = model.fit_mle()
    assert np.median(gap(fit.predict(ahead=1)["median"][0], angles.iloc[7], 360)) < 10


@pytest.mark.short_calibration
def test_intervals_for_a_wave_height_given_its_direction_cover(waves):
    pairs = waves[["Dm", "Hm0"]][::60]
    fit = cc.MultivariateModel(pairs, marginal={"Hm0": "gamma"}, units="degrees").fit_mle()
    score = fit.score(pairs, given=pairs.assign(Hm0=np.nan))
    assert score["coverage"] == pytest.approx(0.95, abs=0.04)
