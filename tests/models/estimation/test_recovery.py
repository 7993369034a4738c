"""Each model recovers the parameters that its data were simulated with."""

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from helpers import gap
from scipy import stats
from scipy.spatial.distance import cdist

import circopula as cc

RNG = np.random.default_rng(7)
SITES = RNG.random((60, 2)) * 10
QUICK = {
    "draws": 150,
    "tune": 120,
    "chains": 2,
    "compile": False,
    "random_seed": 1,
    "target_accept": 0.8,
}


def draw(marginal, kernel, **options):
    return pm.draw(
        cc.CircularCopula.dist(marginal, kernel, **options), random_seed=1, mode="FAST_COMPILE"
    )


def regression():
    data = pd.DataFrame(
        {
            "depth": RNG.normal(size=240),
            "tide": RNG.uniform(0, 6.28, 240),
            "sex": np.repeat(["f", "m"], 120),
        }
    )
    mean = 2 + 0.6 * data["depth"] + 0.4 * np.cos(data["tide"]) - 0.7 * (data["sex"] == "m")
    marginal = cc.VonMises(
        mean.values.reshape(40, 6), np.exp(1.8 + 0.4 * data["depth"].values).reshape(40, 6)
    )
    y = draw(marginal, cc.AR1(0.5, 6))
    model = cc.TimeSeriesModel(
        y, mean="depth + circular(tide) + sex", concentration="depth", data=data
    )
    terms = {"depth": 0.6, "circular(tide)[cos]": 0.4, "circular(tide)[sin]": 0, "sex[T.m]": -0.7}
    return model, {"mu": 2, "log_kappa": 1.8, "rho": 0.5, "concentration_coef[depth]": 0.4} | {
        f"mean_coef[{term}]": value for term, value in terms.items()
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
    y = (oracles.field(2, SITES, 0, 8, 0.8, replicates=4) + 5.5 + 0.15 * (SITES[:, 0] - 5)) % (
        2 * np.pi
    )
    model = cc.SpatialModel(y, SITES, mean="east", data=pd.DataFrame({"east": SITES[:, 0] - 5}))
    return model, {
        "mu": 5.5,
        "mean_coef[east]": 0.15,
        "log_decay": np.log(0.8),
        "log_kappa": np.log(8),
    }


def direction_with_speed():
    corr = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    z, x = RNG.multivariate_normal(np.zeros(3), corr, size=150), RNG.normal(size=150)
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
    space, time = (
        np.exp(-0.4 * cdist(SITES[:12], SITES[:12])),
        0.6 ** abs(np.arange(20)[:, None] - np.arange(20)),
    )
    z = np.linalg.cholesky(time) @ RNG.normal(size=(20, 12)) @ np.linalg.cholesky(space).T
    tide = np.sin(np.arange(20))
    y = np.where(
        RNG.random(z.shape) < 0.05, np.nan, oracles.von_mises_of(z, 3 + 0.5 * tide[:, None], 5)
    )
    model = cc.SpaceTimeModel(y, SITES[:12], mean="tide", data={"tide": tide})
    return model, {"mu": 3, "kappa": 5, "rho": 0.6, "decay": 0.4, "mean_coef[tide]": 0.5}


def skewed_ar2():
    y = draw(cc.SineSkewed(2, 1.5, 0.6), cc.AR([0.6, -0.4], 30), origin=5.0, size=15)
    model = cc.TimeSeriesModel(y, marginal="sineskewed", kernel="ar2", origin=5.0)
    return model, {"mu": 2, "skew": 0.6, "pacf[1]": 0.6, "pacf[2]": -0.4, "phi[1]": 0.84}


def wrapped_in_continuous_time():
    times = np.sort(RNG.random(25)) * 20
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
        found, error = table.loc[name, [centre, spread]]
        miss = gap(found, value) if name.startswith("mu") else abs(found - value)
        assert miss < 3.5 * error < 2.5 * max(abs(value), 1), name


@pytest.mark.parametrize("case", CASES)
def test_by_mle_and_by_nuts(case):
    model, truth = case()
    fit = model.fit_mle()
    # Only the errors are judged, so one case is enough to pay for the summary's profiles.
    table = fit.summary() if case is space_time else fit.result._wald(0.95)
    assert_recovered(table, truth, "estimate", "std_error")
    assert_recovered(model.sample(**QUICK).summary(), truth, "mean", "sd")


@pytest.mark.parametrize(
    ("family", "values"),
    [
        (cc.WrappedNormal, {"mu": 1, "scale": 0.7}),
        (cc.Cardioid, {"mu": 1, "concentration": 0.4}),
        (cc.JonesPewsey, {"mu": 1, "kappa": 2, "psi": -0.6}),
        (cc.ProjectedNormal, {"mu": 1, "length": 1.8}),
        (cc.Axial, {"mu": 1, "kappa": 2.5}),
    ],
)
def test_other_marginals_with_an_exchangeable_kernel(family, values):
    y = draw(family(**values), cc.Exchangeable(0.5, 4), size=100)
    fit = cc.TimeSeriesModel(y, marginal=family, kernel="exchangeable").fit_mle()
    for name, value in (values | {"rho": 0.5}).items():
        assert fit.estimates[name] == pytest.approx(value, rel=0.3, abs=0.15), name
    assert fit.loglik >= fit.model.loglik(values | {"rho": 0.5})
    assert fit.predict(ahead=1)["median"].max() < family.period


def test_a_mixture_and_its_origin():
    y = draw(cc.VonMisesMixture([1, 4], [10, 5], [0.65, 0.35]), cc.AR1(0.6, 8), origin=2.4, size=50)
    found = cc.TimeSeriesModel(y, marginal="mixture").fit_mle().estimates
    assert gap(found["means"], [1, 4]).max() < 0.15 and gap(found["origin"], 2.4) < 0.8
    assert (found["weights"][0], found["rho"]) == pytest.approx((0.65, 0.6), abs=0.1)


def test_random_intercepts():
    animal, effects = np.repeat(np.arange(10), 3), RNG.normal(0, 0.4, 10)
    y = oracles.ar1_series(1, (30, 5), 2 + effects[animal, None], 12, 0.3)
    model = cc.TimeSeriesModel(y, mean="(1|animal)", data={"animal": animal})
    fit = model.sample(**QUICK)
    assert np.corrcoef(fit.estimates["mean_by_animal"], effects)[0, 1] > 0.9
    assert fit.estimates["mean_by_animal_sd"] == pytest.approx(effects.std(), abs=0.2)
    assert gap(fit.predict(ahead=20, draws=0)["median"][:, -1], 2 + effects[animal]).max() < 0.35
    with pytest.raises(ValueError, match="Random intercepts are latent"):
        model.fit_mle()


@pytest.mark.parametrize("neighbours", ["exact", 10])
def test_the_projected_copula_in_space(neighbours):
    y = draw(cc.VonMises(1, 1), cc.Exponential(SITES, 0.25), copula="projected")
    fit = cc.SpatialModel(y, SITES, copula="projected", neighbours=neighbours).sample(
        **QUICK | {"chains": 1}
    )
    assert_recovered(fit.summary(), {"log_decay": np.log(0.25)}, "mean", "sd")
    assert (
        gap(fit.predict(SITES[:3] + 1e-5, draws=20, joint=True)["draws"], y[:3, None]).max() < 0.3
    )


def test_the_projected_copula_in_space_and_time():
    kernel = cc.Separable(cc.AR1(0.7, 8), cc.Exponential(SITES[:8], 0.2))
    y = draw(cc.VonMises(1, 1), kernel, copula="projected").reshape(8, 8)
    fit = cc.SpaceTimeModel(y, SITES[:8], copula="projected").sample(
        **QUICK | {"chains": 1, "draws": 80}
    )
    assert_recovered(fit.summary(), {"rho": 0.7}, "mean", "sd")
    assert fit.predict(SITES[8:11], ahead=2, draws=10)["draws"].shape == (2, 3, 10)


def test_vecchia_with_all_neighbours_is_the_dense_fit():
    y = np.where(np.arange(60) % 9 == 0, np.nan, oracles.field(3, SITES, 1, 3, 0.5))
    y, sites = y[:25], SITES[:25]
    dense, vecchia = (cc.SpatialModel(y, sites, neighbours=n).fit_mle() for n in ("exact", 24))
    assert vecchia.loglik == pytest.approx(dense.loglik, abs=1e-8)
    assert gap(*(fit.predict(SITES[:5] + 0.3)["upper"] for fit in (dense, vecchia))).max() < 1e-5
    assert "Vecchia approximation with 24" in repr(vecchia.summary())


def test_functions_may_build_the_marginal_and_the_kernel():
    def kernel(points):
        return cc.FromGP(points, pm.gp.cov.Matern12(2, ls=pm.LogNormal("length", 0, 2)))

    y = oracles.field(3, SITES, 1, 3, 0.5)
    own, plain = (cc.SpatialModel(y, SITES, kernel=k).fit_mle() for k in (kernel, "exponential"))
    assert 1 / own.estimates["length"] == pytest.approx(plain.estimates["decay"], rel=1e-3)
    assert gap(*(fit.predict(SITES[:5] + 0.3)["upper"] for fit in (own, plain))).max() < 1e-3

    speeds = stats.gumbel_r(20, 2).rvs(60, random_state=1)
    gumbel = lambda: cc.Linear(pm.Gumbel.dist(pm.Normal("location", 18, 10), 2))  # noqa: E731
    fit = cc.MultivariateModel(
        np.column_stack([y, speeds]), marginal=["vonmises", gumbel]
    ).fit_mle()
    assert fit.estimates["location"] == pytest.approx(
        stats.gumbel_r.fit(speeds, fscale=2)[0], abs=0.1
    )


@pytest.mark.parametrize(
    "formula", ["open('x')", "depth.sum()", "I(__import__('os'))", "0 + depth", "[1][0]"]
)
def test_a_formula_is_never_run_as_code(formula):
    with pytest.raises(ValueError, match="Cannot read mean="):
        cc.SpatialModel(np.zeros(60), SITES, mean=formula, data={"depth": SITES[:, 0]})


def test_odd_column_names_centring_and_new_levels():
    name = "print('hi') {x}"
    data = pd.DataFrame({name: SITES[:, 0] + 1000, "soil": ["clay", "sand"] * 30})
    y = (oracles.field(2, SITES, 0, 20, 2.0) + 0.2 * SITES[:, 0]) % (2 * np.pi)
    fit = cc.SpatialModel(y, SITES, mean=f"`{name}` + soil", data=data).fit_mle()
    assert fit.estimates["mean_coef"][0] == pytest.approx(0.2, abs=0.04)
    assert any(label.startswith(f"mean_coef[{name} -100") for label in fit.summary().index)
    assert (
        gap(fit.predict([[50, 50]], data={name: [1020], "soil": ["clay"]})["median"], 4).max() < 0.6
    )
    with pytest.raises(ValueError, match="'peat'"):
        fit.predict([[1, 1]], data={name: [1000], "soil": ["peat"]})
    with pytest.raises(ValueError, match="Give data="):
        fit.predict([[1, 1]])


def test_protein_angles_fit_with_mixtures_and_predict(data_dir):
    table = pd.read_csv(data_dir / "field" / "tim8_dihedrals.csv")
    train, test = table[::2], table[1::2]
    fits = [cc.MultivariateModel(train, marginal=m).fit_mle() for m in ("vonmises", "mixture")]
    plain, mixed = (fit.score(test, given=test.assign(psi=np.nan)) for fit in fits)
    assert mixed["log_score"] < plain["log_score"] - 0.3 and mixed["coverage"] > 0.88


def test_waves_fit_in_space_and_time_and_with_their_height(data_dir):
    table = pd.read_csv(data_dir / "field" / "adriatic_waves_2010-04-02.csv")
    angles = table.pivot(index="hour", columns=["Lon", "Lat"], values="Dm").iloc[:8, ::20]
    sites = angles.columns.to_frame(index=False)
    fit = cc.SpaceTimeModel(angles.to_numpy()[:7], sites, lonlat=True, units="degrees").fit_mle()
    assert np.median(gap(fit.predict(ahead=1)["median"][0], angles.iloc[7], 360)) < 10
    pairs = table[["Dm", "Hm0"]][::60]
    both = cc.MultivariateModel(pairs, marginal={"Hm0": "gamma"}, units="degrees").fit_mle()
    assert both.score(pairs, given=pairs.assign(Hm0=np.nan))["coverage"] == pytest.approx(
        0.95, abs=0.04
    )
