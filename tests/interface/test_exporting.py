"""Exported predictions, as the next tool reads them. All data are simulated."""

import json
import re
from datetime import date

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from expectations import expecting

import circopula as cc
from circopula.cli import main

RNG = np.random.default_rng(0)
ANGLES = RNG.normal(200, 20, (8, 5)).round(2)
SITES = RNG.uniform([179, 50], [181, 51], (5, 2))  # across the date line
TIMES = pd.date_range("2024-03-30 18:00", periods=8, freq="h")
TIMES_IN_ROME = TIMES.tz_localize("UTC").tz_convert("Europe/Rome")
QUICK = {"units": "degrees", "copula": "projected"}
# The angles are independent, so they say nothing of how fast a correlation decays.
FLAT_DECAY = "flat in log_decay"
NAMES = [
    ["", " 1.é x"],
    ["median", "median_coordinate"],
    ["site", "time"],
    ["a b", "a_b"],
    ["x" * 300, "緯度"],
]
LABELS = {
    "integers": (pd.Index([7, 2**60, 3, 4, 5]), [7, 2**60, 3]),
    "objects": (pd.Index([*np.arange(5)], dtype=object), [0, 1, 2]),
    "categories": (pd.CategoricalIndex([5, 4, 3, 2, 1]), [5, 4, 3]),
    "nullable": (pd.Index([1, None, 3, 4, 5], dtype="Int64"), [1, None, 3]),
    "floats": (pd.Index([1 / 3, np.nan, 2, 3, 4]), [1 / 3, None, 2.0]),
    "text": (pd.Index(["a/b", None, "=\0", "c", "é"]), ["a/b", None, "=\0"]),
    "days": (
        pd.Index([date(2024, 1, day) for day in range(1, 6)]),
        ["2024-01-01", "2024-01-02", "2024-01-03"],
    ),
    "zoned": (
        pd.date_range("2024", periods=5, tz="Europe/Rome"),
        [f"2024-01-0{day}T00:00:00+01:00" for day in (1, 2, 3)],
    ),
    "months": (pd.period_range("2024-01", periods=5, freq="M"), ["2024-01", "2024-02", "2024-03"]),
}


@pytest.fixture(scope="module")
def network():
    """Winds at five stations, from a file whose times are in UTC."""
    lon, lat = np.tile(SITES, (8, 1)).T
    table = {"when": TIMES.repeat(5).strftime("%FT%TZ"), "E/W": lon, "N/S": lat}
    table = pd.DataFrame(table | {"wind dir": ANGLES.ravel()})
    columns = {"angle": "wind dir", "time": "when", "lon": "E/W", "lat": "N/S"}
    with expecting(FLAT_DECAY):
        return cc.fit(table, **columns, method="ifm", **QUICK)


@pytest.fixture(scope="module")
def forecast(network):
    return network.predict(ahead=2, draws=3)


@pytest.fixture(scope="module")
def stored_forecast(forecast, tmp_path_factory):
    return netcdf(forecast, tmp_path_factory.mktemp("forecast") / "out.nc")


@pytest.fixture(scope="module")
def field():
    with expecting(FLAT_DECAY):
        return cc.SpatialModel(ANGLES, SITES, lonlat=True, **QUICK).fit_ifm()


@pytest.fixture(scope="module")
def kriged(field):
    return field.predict(draws=0).isel(replicate=slice(5))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def relabelled(fit, **changes):
    """The same estimates for sites that are called something else."""
    return type(fit)(fit.model.replace(**changes), fit.tree)


def netcdf(prediction, path="out.nc"):
    """The file as it is stored, held to the rules of CF that apply to every export."""
    cc.export(prediction, path)
    raw = xr.load_dataset(path, decode_cf=False)
    assert raw.attrs["Conventions"].startswith("CF-")
    for name, variable in raw.variables.items():
        assert re.fullmatch(r"[^\W\d_][^\s/]*", name) and "long_name" in variable.attrs
        assert variable.size and ("units" in variable.attrs) == (variable.dtype.kind in "if")
        for coord in variable.attrs.get("coordinates", "").split():
            assert set(raw[coord].dims) <= set(variable.dims)
            assert "_FillValue" not in raw[coord].attrs
        if name in raw.dims and variable.dtype.kind in "if":
            assert abs(np.sign(np.diff(variable)).sum()) == variable.size - 1
            assert "_FillValue" not in variable.attrs
    return raw


def standard(raw, name):
    """The only variable with this standard name."""
    (variable,) = (v for v in raw.variables.values() if v.attrs.get("standard_name") == name)
    return variable


def instants(time):
    dates = cftime.num2date(time.to_numpy(), time.attrs["units"], time.attrs["calendar"])
    return [pd.Timestamp(instant.isoformat()) for instant in dates]


def geojson(prediction):
    cc.export(prediction, "out.geojson")
    with open("out.geojson", encoding="utf-8") as file:
        return json.load(file, parse_constant=pytest.fail)


def column(collection, name):
    return [feature["properties"][name] for feature in collection["features"]]


def test_a_forecast_is_a_cf_time_series(stored_forecast):
    raw = stored_forecast
    assert raw.attrs["featureType"] == "timeSeries"
    assert raw["site"].attrs["cf_role"] == "timeseries_id"


def test_a_forecast_has_cf_positions(stored_forecast):
    raw = stored_forecast
    assert set(raw["median"].attrs["coordinates"].split()) == {"E_W", "N_S"}
    assert raw["E_W"].attrs["units"] == "degrees_east" and raw["E_W"].attrs["long_name"] == "E/W"
    assert standard(raw, "latitude").attrs["units"] == "degrees_north"


def test_a_forecast_has_cf_times(stored_forecast):
    expected = pd.date_range("2024-03-31 02:00", periods=2, freq="h")
    assert instants(standard(stored_forecast, "time")) == list(expected)


def test_a_forecast_of_wind_holds_cf_directions(forecast, stored_forecast):
    raw = stored_forecast
    for name in ("median", "lower", "upper", "draws"):
        assert "(from direction, clockwise from north)" in raw[name].attrs["long_name"]
        assert raw[name].attrs["units"] == "degree" and np.array_equal(raw[name], forecast[name])
    assert standard(raw, "wind_from_direction").equals(raw["median"].variable)


@pytest.mark.parametrize(
    ("known", "units", "name"),
    [
        ({"direction": "towards"}, "degree", "wind_to_direction"),
        ({"quantity": "waves", "units": "radians"}, "radian", "sea_surface_wave_from_direction"),
        ({"quantity": "current"}, "degree", "sea_water_velocity_from_direction"),
        ({"quantity": None}, "degree", None),
        ({"convention": "math"}, "degree", None),
        ({"units": "hours"}, "hour", None),
    ],
)
def test_an_angle_has_a_standard_name_only_if_it_is_true(forecast, known, units, name):
    changed = forecast.assign_attrs(known)
    attributes = netcdf(changed)["median"].attrs
    assert attributes["units"] == units and attributes.get("standard_name") == name
    assert all(attributes[key] == changed.attrs[key] for key in ("convention", "direction"))


@pytest.mark.parametrize(("marginal", "units"), [("axial", "degree"), ("weibull", "1")])
def test_an_axis_or_a_linear_variable_is_no_wind_direction(marginal, units):
    fit = cc.TimeSeriesModel(ANGLES[:, 0], marginal=marginal, units="degrees").fit_ifm()
    fit.metadata |= {"quantity": "wind", "convention": "compass", "direction": "from"}
    raw = netcdf(fit.predict(ahead=2, draws=0))
    assert raw["median"].attrs["units"] == units and "standard_name" not in raw["median"].attrs
    assert "standard_name" not in raw["time"].attrs and "featureType" not in raw.attrs


def test_linear_variables_are_not_given_the_unit_of_the_angle():
    table = pd.DataFrame({"W/D": ANGLES.ravel(), "m/s": np.random.default_rng(1).gamma(3, 1, 40)})
    fit = cc.MultivariateModel(table, marginal={"m/s": "weibull"}, units="degrees").fit_ifm()
    fit.save("fit.nc")
    raw = netcdf(cc.load("fit.nc").predict(given=[[np.nan, 2.5], [190, np.nan]], draws=2))
    units = [raw[name].attrs["units"] for name in ("W_D_median", "m_s_median", "median")]
    assert units == ["degree", "1", "1"] and list(raw["variable"]) == ["W/D", "m/s"]
    assert [raw["m_s_median"][0], raw["W_D_median"][1]] == pytest.approx([2.5, 190])


@pytest.fixture(scope="module", params=NAMES, ids=lambda names: ascii(names[1]))
def coordinate_names(request):
    return request.param


@pytest.fixture(scope="module")
def oddly_named(field, coordinate_names):
    return relabelled(field, coords=pd.DataFrame(SITES, columns=coordinate_names)).predict(draws=0)


def test_coordinates_may_have_any_name_in_netcdf(oddly_named, coordinate_names):
    raw = netcdf(oddly_named)
    roles = ("longitude", "latitude")
    for role, name, values in zip(roles, coordinate_names, SITES.T, strict=True):
        assert standard(raw, role).attrs["long_name"] == name
        assert np.array_equal(standard(raw, role), values)
    assert raw["median"].to_numpy() == pytest.approx(ANGLES)
    _, latitude = coordinate_names
    if latitude in ("a_b", "time", "median_coordinate"):  # these are legal, and so are kept
        assert raw[latitude].attrs["standard_name"] == "latitude"


def test_coordinates_may_have_any_name_in_geojson(oddly_named):
    features = geojson(oddly_named)["features"][:5]
    points = [feature["geometry"]["coordinates"] for feature in features]
    assert points == pytest.approx(SITES - [360, 0] * (SITES > 180))


def test_coordinates_may_have_any_name_in_csv(oddly_named):
    cc.export(oddly_named, "out.csv")
    assert pd.read_csv("out.csv").iloc[:5, 2:4].to_numpy() == pytest.approx(SITES)


def planar(field, *names):
    coords = pd.DataFrame(SITES, columns=names)
    return relabelled(field, coords=coords, lonlat=False).predict(draws=0)


@pytest.fixture(scope="module")
def planar_without_units(field):
    return planar(field, "E/W", "N/S")


def test_planar_coordinates_take_their_unit_from_their_name(field):
    raw = netcdf(planar(field, "x_km", "N/S (m)"))
    assert [standard(raw, f"projection_{a}_coordinate").attrs["units"] for a in "xy"] == ["km", "m"]


def test_planar_coordinates_without_a_unit_warn(planar_without_units):
    with expecting("unit for 'E/W' and 'N/S'"):
        assert "assumed" in netcdf(planar_without_units)["E_W"].attrs["comment"]


def test_planar_coordinates_are_refused_in_geojson(planar_without_units):
    with pytest.raises(ValueError, match="longitudes and latitudes"):
        cc.export(planar_without_units, "out.geojson")


@pytest.mark.parametrize("kind", LABELS)
def test_sites_and_replicates_may_have_any_labels_in_geojson(kriged, kind):
    labels, expected = LABELS[kind]
    collection = geojson(kriged.assign_coords(replicate=labels, site=labels))
    for values in (column(collection, "site")[:3], column(collection, "replicate")[:15:5]):
        assert values == expected and [*map(type, values)] == [*map(type, expected)]


@pytest.mark.parametrize("kind", LABELS)
def test_sites_and_replicates_may_have_any_labels_in_netcdf(kriged, kind):
    labels, expected = LABELS[kind]
    raw = netcdf(kriged.assign_coords(replicate=labels, site=labels))
    assert raw["site"].size == 5 and raw["median"].to_numpy() == pytest.approx(ANGLES[:5])
    if kind in ("integers", "objects", "categories"):
        assert raw["site"].to_numpy().tolist()[:3] == expected


@pytest.mark.parametrize("kind", LABELS)
def test_sites_and_replicates_may_have_any_labels_in_csv(kriged, kind):
    labels, _ = LABELS[kind]
    cc.export(kriged.assign_coords(replicate=labels, site=labels), "out.csv")
    assert pd.read_csv("out.csv")["median"].to_numpy() == pytest.approx(ANGLES[:5].ravel())


def test_names_and_labels_that_hdf5_cannot_hold_survive_saving():
    names = ["a\0", "b/c", "", "é", "=1"]
    coords = pd.DataFrame(SITES, index=names, columns=["E/W", ""])
    with expecting(FLAT_DECAY):
        cc.SpatialModel(ANGLES, coords, **QUICK).fit_ifm().save("fit.nc")
    sites = cc.load("fit.nc").model.specification.angles.layout.sites.frame
    assert (list(sites.index), list(sites)) == (names, ["E/W", ""])


@pytest.mark.parametrize(
    ("zone", "text", "utc"),
    [
        ("UTC", "2024-03-31T02:00:00Z", "2024-03-31 02:00"),
        ("-09:00", "2024-03-31T02:00:00-09:00", "2024-03-31 11:00"),
        ("+05:30", "2024-03-31T02:00:00+05:30", "2024-03-30 20:30"),
    ],
)
def test_times_carry_their_zone(forecast, zone, text, utc):
    prediction = forecast.assign_attrs(time_zone=zone)
    assert column(geojson(prediction), "time")[0] == text
    raw = netcdf(prediction)
    assert instants(raw["time"])[0] == pd.Timestamp(utc) and raw.attrs["time_zone"] == "UTC"
    assert instants(netcdf(xr.load_dataset("out.nc"))["time"])[0] == pd.Timestamp(utc)


def test_times_that_hold_a_zone_export_across_a_change_of_the_clocks(forecast):
    times = pd.date_range("2024-03-31 01:00", periods=2, freq="h", tz="Europe/Rome")
    prediction = forecast.assign_coords(time=times)
    texts = ["2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00"]
    assert column(geojson(prediction), "time")[::5] == texts
    assert instants(netcdf(prediction)["time"]) == [*times.tz_convert(None)]
    cc.export(prediction, "out.csv")
    assert [*pd.read_csv("out.csv")["time"][::5]] == [text.replace("T", " ") for text in texts]


def test_a_model_built_on_zoned_times_keeps_the_instants(network):
    model = cc.SpaceTimeModel(
        pd.DataFrame(ANGLES, index=TIMES_IN_ROME), SITES, lonlat=True, **QUICK
    )
    fit = type(network)(model.replace(offset=False), network.tree)
    assert column(geojson(fit.predict(ahead=1, draws=0)), "time")[0] == "2024-03-31T02:00:00Z"


def test_a_saved_fit_to_times_with_offsets_keeps_the_instants():
    series = cc.TimeSeriesModel(ANGLES[:, 0], [time.isoformat() for time in TIMES_IN_ROME], **QUICK)
    series.fit_ifm().save("fit.nc")
    time = netcdf(cc.load("fit.nc").predict(ahead=1, draws=0))["time"]
    assert time.attrs["units"] == "seconds since 2024-03-31 02:00:00 +00:00"


def test_names_that_netcdf_admits_are_kept(field):
    fit = relabelled(field, coords=pd.DataFrame(SITES, columns=["Länge", "lat.deg"]))
    assert {"Länge", "lat.deg"} <= set(netcdf(fit.predict(draws=0))["median"].coordinates.split())


def test_times_of_no_known_zone_are_not_passed_off_as_utc(network):
    older = type(network)(network.model, network.tree)  # without metadata
    prediction = older.predict(ahead=1, draws=0)
    collection = geojson(prediction)
    assert column(collection, "time")[0] == "2024-03-31T02:00:00"
    assert collection["time_zone"] is None
    assert "no time zone" in collection["time_comment"]
    assert "no time zone" in netcdf(prediction)["time"].attrs["comment"]


def test_times_keep_their_fractions_and_their_order(forecast):
    times = pd.DatetimeIndex(["2024-01-01 00:00:00.000007", "1600-01-01", "2030-01-01"])
    prediction = forecast.isel(time=[0, 1, 0]).assign_coords(time=times)
    assert column(geojson(prediction), "time")[0] == "2024-01-01T00:00:00.000007Z"
    raw = netcdf(prediction)
    assert instants(raw["time"]) == [*times] and "featureType" not in raw.attrs


@pytest.fixture(scope="module")
def backtest(network):
    """With gaps in its observations, and attributes that the formats cannot hold as they are."""
    with_gaps = np.where(np.eye(2, 5), np.nan, ANGLES[:2])
    odd = {"type": "mine", "seed": np.int64(3), "score": np.float32("nan"), "a/b": np.arange(2)}
    return network.backtest(with_gaps, np.int64(1), draws=0).assign_attrs(odd)


def test_a_backtest_with_gaps_is_strict_json(backtest):
    collection = geojson(backtest)
    assert column(collection, "observed")[:2] == [None, ANGLES[0, 1]]
    assert [collection[name] for name in ("seed", "score", "a/b")] == [3, None, [0, 1]]


def test_an_attribute_cannot_replace_a_member_of_geojson(backtest):
    collection = geojson(backtest)
    assert collection["type"] == "FeatureCollection" and collection["type_attribute"] == "mine"


def test_a_backtest_keeps_its_scores_in_netcdf(backtest):
    raw = netcdf(backtest)
    assert raw["crps"].attrs["units"] == "1" and raw.attrs["crps"] == backtest.attrs["crps"]


def test_a_part_of_a_prediction_exports(forecast):
    one = forecast.isel(time=1, site=2).assign_coords(depth=3.0)
    (feature,) = geojson(one)["features"]
    assert feature["geometry"]["coordinates"][1] == pytest.approx(forecast["N/S"][2].item())
    assert feature["properties"]["time"] == "2024-03-31T03:00:00Z"
    assert netcdf(one)["median"] == one["median"].item()


def test_an_export_reads_back(forecast):
    cc.export(forecast.assign_attrs(time_zone="-09:00"), "out.nc")
    observations = cc.read("out.nc")
    assert (observations.angles, observations.coords, observations.lonlat) == (
        ("median",),
        ("E_W", "N_S"),
        True,
    )
    assert (observations.units, observations.convention, observations.direction) == (
        "degrees",
        "compass",
        "from",
    )
    assert observations.frame[observations.time].min() == pd.Timestamp("2024-03-31 11:00")
    assert sorted(observations.frame["median"]) == pytest.approx(
        sorted(forecast["median"].data.ravel())
    )


@pytest.mark.parametrize(
    ("label", "direction", "units"), [("dir", "from", "degrees"), ("wind", "towards", "radians")]
)
def test_an_angle_without_a_standard_name_reads_back(forecast, label, direction, units):
    known = {"label": label, "direction": direction, "units": units, "quantity": None}
    cc.export((forecast / 60).assign_attrs(forecast.attrs | known), "out.nc")
    observations = cc.read("out.nc", angle="median")
    assert (observations.units, observations.direction) == (units, direction)


def test_the_convention_and_an_unknown_zone_read_back(forecast):
    cc.export(forecast.assign_attrs(convention="math", time_zone=None), "out.nc")
    observations = cc.read("out.nc", angle="median")
    assert (observations.convention, observations.time_zone) == ("math", None)


def test_the_command_line_exports_a_saved_fit(network):
    network.save("fit.nc")
    for name in ("map.nc", "map.geojson"):
        with pytest.raises(SystemExit) as stop:
            main(["predict", "fit.nc", "--grid", "2", "--ahead", "1", "--out", name])
        assert stop.value.code == 0
    assert xr.load_dataset("map.nc")["median"].attrs["standard_name"] == "wind_from_direction"
    with open("map.geojson", encoding="utf-8") as file:
        assert column(json.load(file), "time") == ["2024-03-31T02:00:00Z"] * 4


def test_a_fit_is_no_prediction(field):
    with pytest.raises(TypeError, match=r"fit\.save"):
        cc.export(field, "out.nc")
