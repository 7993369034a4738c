"""The command line, from a file to a fit, predictions and a report."""

import io
import json
import os
import shutil
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from helpers import gap

import circopula as cc
from circopula.cli import main
from circopula.reading import sources

DEGREES = np.degrees(oracles.ar1_series(0, (3, 40), 3.46, 8.0, 0.6)).round(2)
SITES = np.random.default_rng(0).random((35, 2)) * [2, 1] + [179, 50]  # across the date line
HOSTILE = "=1+1 <script>alert(1)</script> $\\bad{$"
STATIONS = ["fit", "wind.csv", "--angle", "dir", "--time", "time", "--group", "station"]


def command(*arguments, status=0, warns=()):
    """What the command prints; for a failure, on standard error.

    It must print one warning for each piece of text in `warns`, and no other.
    """
    out, err = io.StringIO(), io.StringIO()
    as_for_users = warnings.catch_warnings(action="default", category=cc.FitWarning)
    exits = pytest.raises(SystemExit)
    with as_for_users, redirect_stdout(out), redirect_stderr(err), exits as stop:
        main([str(argument) for argument in arguments])
    assert stop.value.code == status, err.getvalue()
    warned = [line for line in err.getvalue().splitlines() if line.startswith("warning: ")]
    assert len(warned) == len(warns), warned
    assert all(text in line for text, line in zip(warns, warned, strict=True)), warned
    return err.getvalue() if status else out.getvalue()


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The command, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return command


def wind_table():
    return pd.DataFrame(
        {
            "station": np.repeat(["a", "b", HOSTILE], 40),
            "time": np.tile(pd.date_range("2024-01-30", periods=40, freq="h"), 3),
            "dir": DEGREES.ravel(),
        }
    )


def currents_table():
    table = pd.DataFrame((SITES + 180) % 360 - 180, columns=["Lon", "Lat"])
    table[HOSTILE] = np.degrees(oracles.field(1, SITES, 0.2, 4.0, 1.0)) % 360
    return table


@pytest.fixture
def wind(tmp_path):
    table = wind_table()
    table.to_csv(tmp_path / "wind.csv", index=False)
    return table


@pytest.fixture(scope="module")
def fit_table(tmp_path_factory):
    """Write a table to a `file`, and keep what `circopula fit` `printed` and `saved`."""

    def fitted(table, *flags, warns=()):
        folder = tmp_path_factory.mktemp("fit")
        file, saved = folder / "table.csv", folder / "fit.nc"
        table.to_csv(file, index=False)
        printed = command("fit", file, *flags, "--out", saved, warns=warns)
        return SimpleNamespace(table=table, file=file, saved=saved, printed=printed)

    return fitted


@pytest.fixture(scope="module")
def direct():
    return cc.TimeSeriesModel(DEGREES, units="degrees").fit_ifm()


@pytest.fixture(scope="module")
def by_group(fit_table):
    return fit_table(wind_table(), *STATIONS[2:], "--mean-by-group")


@pytest.fixture(scope="module")
def field(fit_table):
    flags = "--angle", HOSTILE, "--lon", "lon", "--lat", "lat", "--copula", "gaussian"
    return fit_table(currents_table(), *flags)


def test_help_imports_nothing_heavy():
    code = "import sys, circopula.cli; assert not {'numpy', 'pandas', 'pymc'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_series_file_gives_the_library_s_answer_in_its_own_units(run, wind, direct):
    answer = json.loads(run(*STATIONS, "--json"))
    assert answer["estimates"] == pytest.approx(direct.estimates, rel=1e-5)
    assert 180 < answer["estimates"]["mu"] < 220
    assert answer["loglik"] == pytest.approx(direct.loglik)
    assert (answer["n_used"], answer["n_missing"]) == (120, 0)


def test_the_order_of_a_table_s_rows_does_not_matter(wind, direct):
    shuffled = wind.sample(frac=1, random_state=0)
    fit = cc.fit(shuffled, angle="dir", time="time", group="station")
    assert fit.loglik == pytest.approx(direct.loglik)


def test_each_group_s_mean_is_printed_under_its_label(by_group):
    assert "120 of 120 rows were used" in by_group.printed and "mu[b]" in by_group.printed


def test_forecasts_keep_labels_and_are_inert_in_a_spreadsheet(run, by_group):
    table = pd.read_csv(io.StringIO(run("predict", by_group.saved, "--ahead", 2)))
    assert set(table["series"]) == {"a", "b", "'" + HOSTILE}
    assert table["time"][0] == "2024-01-31 16:00:00"


def test_a_file_of_the_next_times_gives_the_same_forecasts_as_ahead(run, by_group):
    pd.DataFrame({"TIME": ["31.01.2024 16:00", "31.01.2024 17:00"]}).to_csv("when.csv", index=False)
    ahead = run("predict", by_group.saved, "--ahead", 2)
    assert run("predict", by_group.saved, "--at", "when.csv") == ahead


def test_a_backtest_reads_its_file_once(run, by_group, monkeypatch):
    later = by_group.table.assign(time=by_group.table["time"] + pd.Timedelta("40h"))
    later.to_csv("later.csv", index=False)
    paths, read_bytes = [], sources.read_bytes
    monkeypatch.setattr(sources, "read_bytes", lambda path: paths.append(path) or read_bytes(path))
    scores = json.loads(run("backtest", by_group.saved, "later.csv", "--json"))
    assert scores["scored"] == 120 and paths == [Path("later.csv")]


def test_a_grid_across_the_date_line_goes_to_geojson(run, field):
    run("predict", field.saved, "--grid", 4, "--out", "map.geojson")
    with open("map.geojson", encoding="utf-8") as file:
        features = json.load(file)["features"]
    longitudes = [feature["geometry"]["coordinates"][0] for feature in features]
    assert len(longitudes) == 16 and all(178 < abs(lon) <= 180 for lon in longitudes)


def test_kriging_at_the_fitted_sites_gives_their_angles_in_netcdf(run, field):
    run("predict", field.saved, "--at", field.file, "--out", "again.nc", "--draws", 5)
    again = xr.load_dataset("again.nc").sortby("Lon")
    assert gap(again["median"], field.table.sort_values("Lon")[HOSTILE], 360).max() < 1e-5
    assert again["draws"].shape == (35, 5) and again.attrs["units"] == "degrees"


SLOPED = ["--angle", "dir", "--lon", "lon", "--lat", "lat", "--json"]


@pytest.fixture(scope="module")
def sloped(fit_table):
    table = currents_table().rename(columns={HOSTILE: "dir"})
    table[HOSTILE] = table["Lat"] - 50.5
    table["dir"] = (table["dir"] + 60 * table[HOSTILE]) % 360
    return fit_table(table, *SLOPED, "--covariate", HOSTILE)


def test_covariates_by_flag_and_by_formula(run, sloped):
    by_flag = json.loads(sloped.printed)["estimates"]
    by_formula = json.loads(run("fit", sloped.file, *SLOPED, "--mean", "lat"))["estimates"]
    assert by_flag["mean_coef"] == pytest.approx(by_formula["mean_coef"], rel=1e-2)


def test_a_covariate_keeps_its_name(sloped):
    assert json.loads(sloped.printed)["labels"]["mean_term"] == [HOSTILE]


def test_a_regression_predicts_at_each_row_of_a_file(run, sloped):
    assert len(run("predict", sloped.saved, "--at", sloped.file).splitlines()) == 36


def test_a_regression_refuses_a_grid_and_asks_for_a_file(run, sloped):
    assert "--at" in run("predict", sloped.saved, "--grid", 3, status=1)


@pytest.fixture(scope="module")
def with_speed(fit_table):
    table = wind_table()
    table["speed"] = np.exp(np.sin(np.radians(table["dir"])))
    # A speed without any noise has no maximum of the likelihood.
    warns = ["speed: The fit did not converge", "undetermined, and has no standard error"]
    return fit_table(table, "--angle", "dir", "--linear", "speed", "--json", warns=warns)


def test_a_direction_with_its_speed_makes_a_vector_model(with_speed):
    answer = json.loads(with_speed.printed)
    assert answer["model"] == "VectorModel" and answer["estimates"]["corr"][0][1] < -0.9


def test_a_file_of_directions_gives_their_speeds(run, with_speed):
    pd.DataFrame({"dir": [180, 220]}).to_csv("new.csv", index=False)
    table = pd.read_csv(io.StringIO(run("predict", with_speed.saved, "--at", "new.csv")))
    np.testing.assert_allclose(table.query("variable == 'speed'")["median"], [1, 0.526], atol=0.1)


def test_sites_with_times_are_forecast_at_every_site(run, fit_table):
    table = wind_table().assign(x=np.repeat([0, 1, 3], 40), y=0)
    flags = ["--angle", "dir", "--x", "x", "--y", "y", "--time", "time", "--verbose"]
    network = fit_table(table, *flags, warns=["flat in log_decay"])  # the sites are independent
    assert "SpaceTimeModel" in network.printed
    assert len(run("predict", network.saved, "--ahead", 2).splitlines()) == 7


def test_a_network_of_named_stations_is_backtested_as_one_without_names(run, fit_table):
    table = wind_table().assign(x=np.repeat([0, 1, 3], 40), y=0)
    is_later = table["time"] >= "2024-01-31 06:00"
    table[is_later].to_csv("later.csv", index=False)
    flags = ["--angle", "dir", "--x", "x", "--y", "y", "--time", "time", "--copula", "gaussian"]
    scores = []
    for names in ([], ["--group", "station"]):
        network = fit_table(table[~is_later], *flags, *names, warns=["flat in log_decay"])
        scores.append(json.loads(run("backtest", network.saved, "later.csv", "--json")))
    assert scores[0]["scored"] == 30 and scores[1] == pytest.approx(scores[0])


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("field/46097h201908qc.txt", "", "admits any direction"),
        ("field/pigeons.csv", "--angle bearing --mean treatment", "unclear for on"),
        ("splits/stations_1993.csv", "--angle direction", "give --lon 'lon' and --lat 'lat'"),
    ],
)
def test_a_real_file_s_answer_fits_in_twenty_lines(run, data_dir, name, flags, expected):
    text = run("fit", data_dir / name, *flags.split())
    assert len(text.splitlines()) <= 20 and expected in " ".join(text.split())


def test_the_details_are_behind_verbose(run, wind):
    brief, full = run(*STATIONS), run(*STATIONS, "--verbose")
    assert brief.splitlines()[0] == full.splitlines()[0] and len(brief.splitlines()) <= 20
    for detail in ("log_kappa", "wald_misleads", "BIC", "judging by their range"):
        assert detail in full and detail not in brief


def test_a_seed_repeats_a_posterior(run, wind):
    arguments = ["fit", "wind.csv", "--angle", "dir", "--method", "nuts", "--json"]
    arguments += ["--draws", 100, "--seed", 4]
    first = json.loads(run(*arguments))
    second = json.loads(run(*arguments))
    assert first == second and first["random_seed"] == 4


@pytest.fixture(scope="module")
def report(field):
    return Path(command("report", field.saved).strip())


def test_in_the_report_text_stays_text(report):
    page = report.read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page


def test_the_report_holds_its_own_pictures(report):
    page = report.read_text(encoding="utf-8")
    assert "http" not in page.replace("http-equiv", "").split("base64")[0]
    assert page.count('<img src="data:image/png') == 6


def test_the_report_says_what_was_checked(report):
    page = report.read_text(encoding="utf-8")
    assert all(topic in page for topic in ("Wall.", "Seam.", "Convergence."))


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_the_report_s_pictures_and_no_script(report, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --dump-dom"
    flags += " --disable-background-networking --disable-component-update --disable-sync"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    browser = [
        shutil.which("chromium"),
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
        report.as_uri(),
    ]
    shown = subprocess.run(
        browser, capture_output=True, text=True, timeout=60, check=True, encoding="utf-8"
    ).stdout
    assert shown.count("<img") == 6 and "<script" not in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit nowhere.csv --angle dir", "nowhere.csv"),
        ("fit wind.csv --angle heading", "heading"),
        ("fit wind.csv --angle dir --kernel nonsense", "Choose from"),
        ("fit wind.csv --angle dir --anisotropic", "TimeSeriesModel, which has no anisotropic"),
        ("fit wind.csv --angle dir --offset --copula wrapped", "--copula projected"),
        ("fit wind.csv --angle dir --out wind.csv", "overwrite an input"),
        ("fit wind.csv --angle dir --out no/such/fit.nc", "Cannot write"),
        ("fit wind.csv --angle dir --method nuts --draws 100000000000", "GB"),
        ("predict wind.csv --ahead 2", "not a saved fit"),
        ("report nothing.nc", "no file"),
    ],
)
def test_an_error_is_one_line(run, wind, arguments, message):
    (line,) = run(*arguments.split(), status=1).splitlines()
    assert line.startswith("error: ") and message in line and "unexpected" not in line


@pytest.mark.parametrize(
    ("name", "flags", "used", "missing"),
    [
        ("46097h201908qc.txt", "--angle MWD", 744, 3720),
        ("46097.txt", "--angle WDIR", 6470, 20),
        ("col_de_la_roa_wind.csv", "--angle x --series-length 5", 310, 0),
        ("tim8_dihedrals.csv", "--angle phi --angle psi", 490, 0),
    ],
)
def test_real_files_fit_unedited(run, data_dir, name, flags, used, missing):
    answer = json.loads(run("fit", data_dir / "field" / name, *flags.split(), "--json"))
    assert (answer["n_used"], answer["n_missing"], answer["converged"]) == (used, missing, True)
