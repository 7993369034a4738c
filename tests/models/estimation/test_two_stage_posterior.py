"""The posterior in two stages, against quadrature. All the data are simulated."""

import json

import arviz as az
import designs
import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from expectations import expecting, tolerating
from helpers import gap
from scipy import special

import circopula as cc
from circopula.cli import main
from circopula.models.estimation.offset_frame import density_for_sampling
from circopula.models.inference import guides
from circopula.models.inference.density import Objective
from circopula.spelling import as_flags

FEW = {"draws": 30, "chains": 2, "random_seed": 1}
SHORT_CHAINS = "chains have not fully converged"
WANDERING = designs.projected_series(np.random.default_rng(3), 300, 0.9, 0.8)
TABLE = pd.DataFrame(
    {"time": pd.date_range("2024", periods=300, freq="h"), "dir": np.degrees(WANDERING) % 360}
)


def draws_of(fit, *names):
    return [fit.tree["posterior"][name].to_numpy().ravel() for name in names]


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


@pytest.fixture(scope="module")
def default():
    return cc.fit(TABLE, angle="dir", time="time", method="bayes", **FEW | {"draws": 100})


@pytest.mark.short_calibration
@pytest.mark.parametrize(("size", "kappa", "firmness"), [(8, 3, 0), (60, 0.3, 0), (20, 2, 30)])
def test_independent_angles_get_the_ordinary_posterior(size, kappa, firmness):
    y = np.random.default_rng(size).vonmises(3, kappa, size)
    priors = {"mu": pm.VonMises.dist(2, firmness)} if firmness else None
    table = pd.DataFrame({"dir": y})
    fit = cc.fit(table, units="radians", method="bayes", priors=priors, draws=600, random_seed=1)
    mu, log_kappa = np.meshgrid(np.linspace(0, 2 * np.pi, 400), np.linspace(-9, 5, 400))
    kappas = np.exp(log_kappa)
    summed_cosines = (np.exp(1j * y).sum() * np.exp(-1j * mu)).real
    loglik = kappas * (summed_cosines - size) - size * np.log(special.i0e(kappas))
    weights = special.softmax(loglik - log_kappa**2 / 8 + firmness * np.cos(mu - 2))
    drawn = draws_of(fit, "mu", "log_kappa")
    for grid, draws in [
        (np.cos(mu), np.cos(drawn[0])),
        (np.sin(mu), np.sin(drawn[0])),
        (log_kappa, drawn[1]),
    ]:
        mean, sd = moments(grid, weights)
        assert abs(draws.mean() - mean) < 0.1 * sd and abs(draws.std() - sd) < 0.1 * sd
    assert np.isfinite(az.loo(fit.idata).elpd)


def rho_given(y, mu, kappa, origins, prior):
    """The mean and sd of ρ under the paper's copula, with a uniform origin integrated out."""
    nodes = np.linspace(-np.pi, np.pi, 4001)
    cdf = np.append(0, np.exp(kappa * np.cos((nodes[1:] + nodes[:-1]) / 2)).cumsum())

    def share(angle):
        return np.interp((angle - mu + np.pi) % (2 * np.pi) - np.pi, nodes, cdf / cdf[-1])

    z = special.ndtri((share(y) - share(origins)[:, None]) % 1)
    rho = np.linspace(-0.995, 0.995, 200)[:, None]
    ends, cross = (z[:, 1:] ** 2 + z[:, :-1] ** 2).sum(axis=1), (z[:, 1:] * z[:, :-1]).sum(axis=1)
    loglik = (2 * rho * cross - rho**2 * ends) / (2 - 2 * rho**2)
    loglik -= (y.size - 1) / 2 * np.log(1 - rho**2)
    return moments(rho[:, 0], special.softmax(loglik + prior(rho)).sum(axis=1))


@pytest.mark.short_calibration
@pytest.mark.parametrize(
    ("kappa", "rho", "firm"), [(8, 0.8, False), (8, 0.8, True), (0.7, 0.8, False)]
)
def test_the_dependence_is_drawn_given_each_marginal(kappa, rho, firm):
    y = oracles.ar1_series(2, (40,), 1.0, kappa, rho)
    priors = {"rho": pm.TruncatedNormal.dist(0.2, 0.15, lower=-1, upper=1)} if firm else None
    fit = cc.TimeSeriesModel(y, priors=priors).sample(200, two_stage=True, random_seed=1)
    assert ("origin" in fit.estimates) == (kappa < 1)
    if kappa < 1:
        prior = fit.model.specification.parts.priors["origin"]
        origins = np.linspace(*(end.eval() for end in prior.owner.inputs[2:]), 200)
    else:
        origins = np.array([np.angle(-np.exp(1j * y).sum())])

    def log_prior(rho):
        return -((rho - 0.2) ** 2) / 0.045 if firm else 0.0

    scores = []
    for mu, k, drawn in zip(*draws_of(fit, "mu", "kappa", "rho"), strict=True):
        mean, sd = rho_given(y, mu, k, origins, log_prior)
        scores.append((drawn - mean) / sd)
    assert abs(np.mean(scores)) < 0.15 and abs(np.std(scores) - 1) < 0.15


def test_the_default_posterior_keeps_the_marginal_with_the_point_fits_width(default):
    point = cc.fit(TABLE, angle="dir", time="time")
    assert default.method == "bayes" and repr(default.model) == repr(point.model)
    assert default.metadata["choice"].startswith(point.metadata["choice"])
    assert "in two stages" in default.metadata["choice"]
    assert gap(default.estimates["mu"], point.estimates["mu"], 360) < 8
    assert 0.8 < default.summary().loc["mu", "sd"] / point.std_errors["mu"] < 2.5
    assert not [finding for finding in default.findings if finding.serious]


def test_its_simulations_have_the_datas_mean_vector(default):
    means = np.exp(1j * np.radians(default.simulate(200, 1).to_numpy())).mean(axis=-1)
    assert abs(means.mean() - np.exp(1j * WANDERING).mean()) < means.std()


def test_it_works_in_arviz(default):
    assert {"mu", "kappa", "rho"} <= set(
        az.summary(default.idata, var_names=["mu", "kappa", "rho"]).index
    )
    assert default.posterior_predictive(1)["posterior_predictive"]["y"].shape[:2] == (2, 100)


def test_it_survives_saving_and_predicts(default, tmp_path):
    default.save(tmp_path / "fit.nc")
    loaded = cc.load(tmp_path / "fit.nc")
    assert loaded.method == "bayes" and loaded.findings == default.findings
    assert loaded.summary().equals(default.summary())
    assert gap(loaded.predict(ahead=1, draws=0)["median"].item(), TABLE["dir"].iloc[-1], 360) < 20


def test_importance_sampled_loo_is_refused_with_a_remedy(default):
    assert "log_likelihood" not in default.idata
    with pytest.raises(ValueError, match="cross_validate"):
        default.log_likelihood()


def test_it_is_cross_validated():
    model = cc.TimeSeriesModel(oracles.ar1_series(0, (60,), 1, 6, 0.7))
    scores = model.cross_validate(folds=2, method="bayes", draws=10, chains=1)
    assert np.isfinite(scores["crps"]).all()


@tolerating(SHORT_CHAINS)
def test_priors_with_no_method_hold_in_both_stages():
    priors = {"mu": pm.VonMises.dist(2, 5000), "rho": pm.Uniform.dist(0.2, 0.3)}
    fit = cc.fit(
        pd.DataFrame({"dir": np.random.default_rng(0).vonmises(1, 4, 40)}),
        units="radians",
        priors=priors,
        **FEW,
    )
    assert fit.method == "bayes" and gap(fit.estimates["mu"], 2) < 0.1
    assert 0.2 < fit.estimates["rho"] < 0.3
    assert [f.topic for f in fit.findings if f.topic in ("prior", "marginal")][:1] == ["prior"]


@tolerating(SHORT_CHAINS)
def test_a_prior_that_ends_at_the_mean_does_not_cut_its_posterior():
    y = (WANDERING - np.angle(np.exp(1j * WANDERING).sum()))[:150] - 0.05
    model = cc.TimeSeriesModel(y, copula="projected", priors={"mu": pm.Uniform.dist(0, 2 * np.pi)})
    (mu,) = draws_of(model.sample(two_stage=True, **FEW), "mu")
    centre = np.angle(np.exp(1j * y).sum())
    assert 0.25 < (np.sin(mu - centre) > 0).mean() < 0.75
    assert (np.sin(mu) < 0).any() and (np.sin(mu) > 0).any()


@tolerating(SHORT_CHAINS)
def test_groups_and_covariates_keep_their_effects():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"arm": np.repeat(list("abcdefgh"), 40), "w": rng.normal(size=320)})
    y = 0.5 * designs.scores(rng, 320, 0.5) + np.repeat(np.arange(8), 40) + 0.3 * table["w"]
    model = cc.TimeSeriesModel(y.to_numpy(), groups="arm", mean="w", data=table, copula="projected")
    fit = model.sample(two_stage=True, **FEW)
    first = fit.contrasts("group").iloc[0]
    assert first["lower"] < 1 < first["upper"] < first["lower"] + 1.2
    assert abs(fit.estimates["mean_coef"][0] - 0.3) < 0.1 and 3 < fit.estimates["kappa"] < 7


@tolerating(SHORT_CHAINS)
def test_a_seed_repeats_whatever_the_cores():
    model = cc.TimeSeriesModel(np.tile(WANDERING, 3), copula="projected")
    one, two = (model.sample(8, two_stage=True, random_seed=3, cores=n).tree for n in (1, 2))
    assert one["posterior"].to_dataset().equals(two["posterior"].to_dataset())


@tolerating(SHORT_CHAINS, "approximation to the log-likelihood did not converge")  # at a wild draw
def test_a_proposal_that_fails_is_reported(monkeypatch):
    monkeypatch.setattr(guides.Student, "at_mode", too_wide)
    with expecting("posterior of the dependence .* moves accepted"):
        cc.TimeSeriesModel(WANDERING[:100], copula="projected").sample(two_stage=True, **FEW)


def too_wide(function, mode, periods, freedom):
    return guides.Student(mode, 100 * np.eye(mode.size), periods, freedom)


@pytest.mark.parametrize(
    "options",
    [
        {"copula": "projected", "exact": True},
        {"mean": "(1|g)", "data": pd.DataFrame({"g": np.arange(300) // 30})},
    ],
)
def test_what_cannot_be_split_says_so(options):
    with pytest.raises(ValueError, match=r'split in two stages.*method="nuts"'):
        cc.TimeSeriesModel(WANDERING, **options).sample(two_stage=True)


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(arguments)
    assert not ended.value.code


@tolerating(SHORT_CHAINS)
def test_from_the_command_line(tmp_path, capsys):
    TABLE[:120].to_csv(path := tmp_path / "wind.csv", index=False)
    out, page = tmp_path / "fit.nc", tmp_path / "report.html"
    flags = "--angle dir --time time --method bayes --draws 8 --seed 1 --json --out"
    run("fit", str(path), *flags.split(), str(out))
    printed = json.loads(capsys.readouterr().out)
    assert printed["method"] == "bayes" and printed["random_seed"] == 1
    run("report", str(out), "--out", str(page))
    assert "posterior sampling in two stages" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("copula", ["gaussian", "wrapped", "projected"])
@tolerating(SHORT_CHAINS, "maximum tree depth")
def test_a_joint_posterior_that_left_the_marginal_says_so_first(copula):
    y = oracles.ar1_series(0, (60,), 1.0, 1.0, 0.6)
    # A prior stands in for the pull of a wrong copula, which takes a long series.
    model = cc.TimeSeriesModel(y, copula=copula, priors={"mu": pm.VonMises.dist(3.2, 500)})
    # So short a run has warnings of its own, and this one must come before them.
    with pytest.warns(cc.FitWarning, match="prevailing direction") as caught:
        fit = model.sample(20, tune=20, chains=1, max_treedepth=3, compile=False, random_seed=1)
    first = str(next(w.message for w in caught if w.category is cc.FitWarning))
    assert 'method="bayes"' in first and fit.summary().notes[0] == first
    assert as_flags(first).count("--method bayes") == 1


def test_the_offsets_frame_changes_coordinates_and_nothing_else():
    spec = cc.TimeSeriesModel(WANDERING, copula="projected", offset=True).specification
    turned, plain = density_for_sampling(spec), spec.graph.density
    names = [rv.name for rv in plain.variables]

    def in_plain(x):
        values = turned.expand(x[None], spec.data)
        return plain.unconstrain({name: values[name][0] for name in names}, x)

    x = np.array([2.0, 0.3, 1.5, 0.2, -0.4])
    value = Objective(turned, "posterior", spec.data)(x)[0]
    assert abs(in_plain(x) - x).max() > 0.3
    assert value == pytest.approx(spec.objective("posterior")(in_plain(x))[0])
    slopes = [(in_plain(x + step) - in_plain(x - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert np.linalg.det(slopes) == pytest.approx(1, abs=1e-5)
