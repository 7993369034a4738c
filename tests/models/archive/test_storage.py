"""Saved fits."""

import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import arviz as az
import h5py
import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from expectations import tolerating
from helpers import REFERENCE

import circopula as cc

SITES = pd.DataFrame(np.random.default_rng(0).random((12, 2)), list("abcdefghijkl"), ["lon", "lat"])
Y = oracles.ar1_series(0, (8, 12), 1.0, 3.0, 0.6)
DATES = pd.date_range("2024-01-01", periods=13, freq="6h").delete(3)
QUICK = {"draws": 30, "tune": 30, "chains": 2, "compile": False, "random_seed": 5}
PRIORS = {
    "kappa": pm.Gamma.dist(3, 2),
    "rho": pm.TruncatedNormal.dist(0.5, 1, lower=0, upper=1),
    "mu": pm.VonMises.dist(1, 2),
}

FITS = {
    "series": (
        lambda: cc.TimeSeriesModel(Y, DATES, groups=list("xxxxyyyy"), priors=PRIORS).fit_map(),
        {"ahead": 2},
    ),
    "sampled": (lambda: cc.TimeSeriesModel(Y[0], copula="projected").sample(**QUICK), {"ahead": 2}),
    "field": (
        lambda: cc.SpatialModel(
            np.degrees(Y) - 60, SITES, True, units="degrees", mean="lat", data=SITES
        ).fit_mle(),
        {"at": SITES[:3] + 0.01, "data": SITES[:3]},
    ),
    "variables": (
        lambda: cc.MultivariateModel(
            pd.DataFrame(Y.reshape(-1, 2), columns=["a/b", "h"]),
            marginal={"h": cc.Gamma},
            priors={"corr": pm.LKJCorr.dist(2, 3)},
        ).fit_map(),
        {"given": [[1.0, np.nan]]},
    ),
    "space-time": (lambda: cc.SpaceTimeModel(Y, SITES, DATES[:8]).fit_mle(), {"ahead": 1}),
}


@pytest.fixture(scope="module")
def small():
    return cc.TimeSeriesModel(Y).fit_mle()


@pytest.fixture(scope="module")
def small_file(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "fit.nc"
    small.save(path)
    return path


@pytest.fixture(scope="module", params=FITS)
def stored(request, tmp_path_factory):
    """A fit, its file, the fit loaded from that, and the arguments of a prediction."""
    build, where = FITS[request.param]
    with tolerating("have not fully converged"):  # the sampled one's chains are short
        fit = build()
    path = tmp_path_factory.mktemp("stored") / "fit.nc"
    fit.save(path)
    return SimpleNamespace(fit=fit, path=path, loaded=cc.load(path), where=where)


def test_a_loaded_fit_predicts_identically(stored):
    expected = stored.fit.predict(**stored.where, draws=20)
    assert stored.loaded.predict(**stored.where, draws=20).identical(expected)


def test_a_loaded_fit_has_the_same_summary(stored):
    assert repr(stored.loaded.summary()) == repr(stored.fit.summary())


def test_arviz_opens_a_saved_fit(stored):
    assert "mu" in az.from_netcdf(stored.path).posterior


def test_a_new_process_predicts_identically(small, small_file, tmp_path):
    arguments = ["predict", small_file, "--ahead", "2", "--out", "p.nc"]
    subprocess.run([sys.executable, "-m", "circopula.cli", *arguments], cwd=tmp_path, check=True)
    assert xr.load_dataset(tmp_path / "p.nc").equals(small.predict(ahead=2))


@pytest.mark.parametrize("name", ["mle", "nuts"])
def test_format_1_still_opens(name):
    fit = cc.load(REFERENCE / f"format1_{name}.nc")
    expected = pd.read_csv(REFERENCE / f"format1_{name}.csv")
    predicted = fit.predict(ahead=2).to_dataframe().reset_index().query("draw == 0")
    for column in ("median", "lower", "upper"):
        np.testing.assert_allclose(predicted[column], expected[column], atol=1e-4)
    assert fit.metadata["source"] == "simulated.csv" and "mu" in fit.summary().index


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file_whole(small, tmp_path, monkeypatch, failure):
    path = tmp_path / "fit.nc"
    path.write_text("earlier", encoding="utf-8")

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        small.save(path)
    assert path.read_text(encoding="utf-8") == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("damage", ["cut short", "empty", "text", "one number changed"])
def test_a_damaged_file_is_named(damage, small, small_file, tmp_path):
    whole = small_file.read_bytes()
    rho = np.float64(small.estimates["rho"])
    contents = {
        "cut short": whole[: len(whole) // 2],
        "empty": b"",
        "text": b"angle\n1\n",
        "one number changed": whole.replace(rho.tobytes(), np.float64(0.1).tobytes()),
    }
    (tmp_path / "fit.nc").write_bytes(contents[damage])
    with pytest.raises(ValueError, match="damaged"):
        cc.load(tmp_path / "fit.nc")


def test_a_newer_format_is_named(small_file, tmp_path):
    path = shutil.copy(small_file, tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["circopula_format"] = 4
    with pytest.raises(ValueError, match=r"format 4.*Upgrade"):
        cc.load(path)


def test_another_netcdf_file_is_named(tmp_path):
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="not a fit"):
        cc.load(tmp_path / "other.nc")


def test_what_would_need_pickle_is_refused(tmp_path):
    fit = cc.TimeSeriesModel(Y, kernel=lambda times: cc.AR1(pm.Uniform("r", -1, 1), 12)).fit_mle()
    with pytest.raises(ValueError, match="without pickle"):
        fit.save(tmp_path / "fit.nc")


def test_a_mean_that_was_searched_for_by_its_logit_is_restored_as_an_angle(tmp_path):
    y = np.random.default_rng(0).vonmises(2, 3, 40)
    priors = {"mu": pm.Uniform.dist(0, 2 * np.pi)}
    fit = cc.TimeSeriesModel(y, copula="projected", priors=priors).fit_map()
    modes = fit.tree["modes"]
    expected = modes.to_dataset().copy(deep=True)
    shares = modes["x"].to_numpy()[:, 0] % (2 * np.pi) / (2 * np.pi)
    modes["x"][:, 0] = np.log(shares / (1 - shares))
    modes["scale"][0] /= 2 * np.pi * shares[0] * (1 - shares[0])
    fit.save(tmp_path / "fit.nc")
    restored = cc.load(tmp_path / "fit.nc").tree["modes"]
    assert np.allclose(np.exp(1j * restored["x"]), np.exp(1j * expected["x"]))
    assert np.allclose(restored["scale"], expected["scale"])
