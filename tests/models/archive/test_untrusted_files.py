"""A file is data: it runs nothing, reads nothing else, and shows any change."""

import json
import random
import shutil
import sys

import h5py
import numpy as np
import oracles
import pytest
from expectations import expecting
from helpers import REFERENCE, audited

import circopula as cc
from circopula.models.archive import fits, format1, integrity

Y = oracles.ar1_series(0, (4, 10), 1.0, 3.0, 0.6)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    data = {"tell_tale": np.linspace(-1, 1, 10)}
    model = cc.TimeSeriesModel(Y, mean="scale(tell_tale)", data=data, groups=list("ppqq"))
    model.fit_mle().save(path)
    return path


@pytest.fixture
def path(saved, tmp_path):
    return shutil.copy(saved, tmp_path / "copy.nc")


def specification_of(path):
    with h5py.File(path) as file:
        return json.loads(file["specification"].attrs["specification"])


def respecify(path, specification):
    with h5py.File(path, "r+") as file:
        file["specification"].attrs.modify("specification", json.dumps(specification))
    path.write_bytes(integrity.sealed(path.read_bytes()))


def virtual(file, other):
    layout = h5py.VirtualLayout((2,), "f8")
    layout[:] = h5py.VirtualSource(other, "x", (2,))
    file.create_virtual_dataset("posterior/extra", layout)


OUTSIDE = {
    "storage": lambda file, other: file.create_dataset("x", (8,), "u1", external=[(other, 0, 8)]),
    "external link": lambda file, other: file.update(
        {"posterior/x": h5py.ExternalLink(other, "x")}
    ),
    "soft link": lambda file, other: file.update(x=h5py.SoftLink("/posterior")),
    "loop": lambda file, other: file.update({"posterior/x": file["posterior"]}),
    "virtual": virtual,
}


@pytest.mark.parametrize("kind", OUTSIDE)
@pytest.mark.parametrize("old", [False, True])
def test_a_file_that_points_elsewhere_is_refused_unread(kind, old, path, monkeypatch):
    if old:
        shutil.copyfile(REFERENCE / "format1_mle.nc", path)
    other = str(path.with_name("other.h5"))
    with h5py.File(other, "w") as file:
        file["x"] = [1.0, 2.0]
    with h5py.File(path, "r+") as file:
        OUTSIDE[kind](file, other)
    monkeypatch.delattr(h5py.Dataset, "__getitem__")  # so that reading any value would fail
    with pytest.raises(ValueError, match="stands alone"):
        cc.load(path)


CHANGES = {
    "label": lambda file: file["posterior/group"].__setitem__(0, "r"),
    "coordinate": lambda file: file["posterior/draw"].__setitem__(0, 7),
    "name": lambda file: file.move("posterior/rho", "posterior/rhp"),
    "attribute": lambda file: file.attrs.modify("method", "map"),
    "group": lambda file: file.create_group("extra"),
    "older format": lambda file: file.attrs.modify("circopula_format", [1]),
    "no checksum": lambda file: file.attrs.pop("checksum"),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_the_checksum_covers_more_than_the_numbers(kind, path):
    with h5py.File(path, "r+") as file:
        CHANGES[kind](file)
    with pytest.raises(ValueError, match="damaged"):
        cc.load(path)


def places(node):
    """Yield each container in a JSON value, with each of its keys."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_any_specification_gives_a_fit_or_a_clear_error_and_runs_nothing(saved, monkeypatch):
    texts = ["tell_tale", "I(tell_tale^2)", "print(tell_tale)", "tell_tale.sum()", "ar999999999"]
    texts += ["I('\\'`' + tell_tale)", "mixture", "array0", "labels", "prior", "class", "O", ""]
    values = [*texts, None, True, -1, 10**12, 0.5, [], {}, ["tell_tale"]]
    values += [
        {"type": "class", "module": "tell_tale", "value": "VonMises"},
        {"type": "prior", "name": "CustomDist", "value": ["tell_tale"]},
        {"type": "zoned", "zone": "../tell_tale", "value": [0]},
        {"type": "times", "dtype": "O", "value": {"type": "array", "value": "array0"}},
    ]
    draw = random.Random(2)
    original = specification_of(saved)
    opened = 0
    tree, file_format = fits.read_tree(saved)
    # As if each forgery had a true checksum.
    monkeypatch.setattr(fits, "read_tree", lambda _: (tree, file_format))
    with audited("compile", "exec") as events:
        for turn in range(150):
            specification = json.loads(json.dumps(original))
            node, key = draw.choice(list(places(specification)))
            if turn < len(texts):
                specification["arguments"]["value"]["mean"] = texts[turn]
            else:
                node[key] = draw.choice(values)
            tree["specification"].attrs["specification"] = json.dumps(specification)
            try:
                assert np.isfinite(cc.load(saved).estimates["rho"])
                opened += 1
            except ValueError as error:
                assert str(saved) in str(error)
    code = [str(args[0].co_names if event == "exec" else args[0]) for event, args in events]
    assert 2 <= opened < 75 and "tell_tale" not in sys.modules
    assert not [text for text in code if "tell_tale" in text]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kernel": "ar999999999"}, "more lags"),
        ({"components": 10**12}, "at most"),
        ({"mean": "poly(tell_tale, 2)"}, "do not suit"),
        ({"marginal": {"type": "class", "module": "m", "value": "VonMises"}}, "imported first"),
    ],
)
def test_a_specification_that_cannot_be_meant_is_named(path, change, message):
    specification = specification_of(path)
    specification["arguments"]["value"] |= change
    respecify(path, specification)
    with pytest.raises(ValueError, match=message):
        cc.load(path)


def families(model):
    return model.specification.parts.family, model.specification.structure.in_time.terms[0].family


@pytest.fixture
def namesakes():
    """A user's marginal and kernel with the names of two of ours."""
    marginal = type("VonMises", (cc.VonMises,), {"__module__": __name__})
    kernel = type("AR1", (cc.AR1,), {"__module__": __name__})
    yield marginal, kernel
    marginal.__name__ = kernel.__name__ = "_Retired"  # a class outlives its test


def test_a_name_means_our_class_despite_a_namesake(namesakes):
    by_name = cc.TimeSeriesModel(Y, marginal="VonMises", kernel="ar1")
    assert families(by_name) == (cc.VonMises, cc.AR1)


def test_our_saved_class_is_not_swapped_for_a_namesake(namesakes, saved):
    assert cc.load(saved).model.specification.parts.family is cc.VonMises


def test_a_saved_namesake_is_not_swapped_for_our_class(namesakes, saved, path):
    marginal, kernel = namesakes
    fit = cc.load(saved)
    model = fit.model.replace(marginal=marginal, kernel=kernel)
    type(fit)(model, fit.tree).save(path)
    assert families(cc.load(path).model) == (marginal, kernel)


def test_a_namesake_beside_our_class_gets_parameters_of_its_own(namesakes):
    marginal, _ = namesakes
    both = cc.MultivariateModel(Y.reshape(-1, 2), marginal=[marginal, cc.VonMises])
    assert {"own_vonmises_mu", "vonmises_mu"} <= set(both.pymc_model.named_vars)


def test_format_1_warns_that_it_cannot_tell_a_namesake_from_ours(namesakes):
    with expecting("yours or circopula's"):
        format1.warn_of_namesake("VonMises", cc.VonMises)
