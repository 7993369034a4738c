"""Formulas: formulaic's terms and values, from a tree that is never run as code."""

import random

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from helpers import audited

import circopula as cc
from circopula.models.data.design import formula_columns
from circopula.models.data.formulas import functions
from circopula.models.data.levels import codes_of, levels_of
from circopula.models.data.predictor import Predictor
from circopula.models.data.units import Units

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": rng.normal(size=90),
        "y": rng.uniform(1, 5, 90),
        "k": rng.integers(1, 9, 90),
        "a": rng.choice(list("pqr"), 90),
        "b": rng.choice(list("uv"), 90),
        "tell_tale": rng.normal(size=90),
        "Trial.type": rng.choice(["day", "night"], 90),
    }
)
NEW = DATA[10:16].reset_index(drop=True)
AS_IN_FORMULAIC = """x + a; ~ x*y; a*b*x; a:b; a:x; x + a:x; a/b; (a+b)/x; b %in% a; a*b - a:b;
    (a+b+x)**2; (x+y+k)^3 - x:y; [a+b]:x; 0 + x + 1; x + -y; 2:x; C(k); C(k%3):b; {x+y}; {x/y-1}:a;
    I(-x**2); I(2**-y); I((x+1)*y); I(1e-3*y+.5); I(k//2); I(k&3); log(y)+exp(x)+sqrt(k); center(y);
    scale(y); scale(y, center=False); scale(y, 2, 3); scale(y, ddof=0); poly(x, 3); a:poly(x, 2);
    poly(y, degree=2, raw=True); poly(scale(log(y)), 2); scale(poly(x, 2)); I(poly(x, 2)*2); bs(y);
    bs(x, df=5); bs(y, 4, degree=2); bs(y, df=5, include_intercept=True); circular(y)*b;
    bs(y, df=4, lower_bound=2, upper_bound=4, extrapolation='extend'); scale(circular(k*15));
    x:C(b, spans_intercept=False)"""


def columns(formula, new=DATA, data=DATA):
    predictor = Predictor("mean", formula, data, Units("degrees"))
    return predictor.coding.labels, predictor.arrays(new)["mean"] + predictor.centres


@pytest.mark.parametrize("formula", [text.strip() for text in AS_IN_FORMULAIC.split(";")])
def test_labels_coding_and_learned_state_are_formulaics(formula):
    def circular(angle):
        return {"cos": np.cos(np.radians(angle)), "sin": np.sin(np.radians(angle))}

    context = {"circular": circular, "sqrt": np.sqrt}
    spec = Formula(formula).get_model_matrix(DATA, context=context).model_spec
    expected = spec.get_model_matrix(NEW, context=context).iloc[:, 1:]
    labels, values = columns(formula, NEW)
    assert labels == list(expected)
    np.testing.assert_allclose(values, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(k^2)", DATA.k**2),
        ("I(-x^2)", -(DATA.x**2)),
        ("I(3*k^2 + 1)", 3 * DATA.k**2 + 1),
        ("I(y^2^0.5)", DATA.y ** (2**0.5)),
        ("{k^-1}", 1 / DATA.k),
        ("I(k^30)", DATA.k.astype(float) ** 30),
        ("Trial.type", DATA["Trial.type"] == "night"),
        ("`x`*`y` - `x`:`y` - y", DATA.x),
    ],
)
def test_powers_and_names_mean_what_they_do_in_r(formula, expected):
    np.testing.assert_allclose(
        columns(formula)[1].ravel(), expected, atol=1e-9 * abs(expected).max()
    )


def test_small_integers_do_not_overflow():
    days = pd.DataFrame({"day": np.int16([1, 200, 365])})
    assert columns("I(day**2)", days, days)[1].ravel() == pytest.approx([1, 40_000, 133_225])


def test_the_columns_of_a_formula():
    names = formula_columns("Trial.type*bs(x, df=4, extrapolation='clip')", None, "(1|`a b`) + x")
    assert names == ["Trial.type", "x", "a b"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(x*9**9**9**9)", "not finite"),
        ("I(x*'a'*10**12)", "needs a number"),
        ("poly(x, 1000000000)", "at most 100"),
        ("bs(x, df=10**9)", "at most 1,000"),
        ("bs(bs(x, df=900), df=900)", "more than 1,000 columns"),
        ("(" + "+".join(f"I(x+{i})" for i in range(40)) + ")**50", "more than 1,000 terms"),
        ("C(x):C(y):C(tell_tale)", "collinear"),
        (":".join(f"C(k*0+{i})" for i in range(30)), "crosses more than"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
        ("I(" + "-" * 5000 + "x)", "nested"),
        ("I(" + "x+" * 5000 + "x)", "names and signs"),
        ("x+" * 10**6, "longer than"),
        ("np.log(y)", "no function np.log"),
        ("log(y, x)", "too many"),
        ("scale(x, _state=1)", "unexpected keyword"),
        ("x - 1", "intercept"),
    ],
    ids=lambda text: text[:24],
)
def test_what_cannot_be_done_is_refused_by_name(formula, message):
    with pytest.raises(ValueError, match=message):
        columns(formula)


def random_formula(draw, depth=3):
    atoms = ["tell_tale", "x", "y", "k", "a", "b", "Trial.type", "`y`"] * 4
    atoms += ["0", "1", "2", "1e308", "9" * 30, "True", "None", "(1|a)", "'tell_tale'", "``"]
    if not depth or draw.random() < 0.25:
        return draw.choice(atoms)
    left, right = random_formula(draw, depth - 1), random_formula(draw, depth - 1)
    function = draw.choice([*functions.FUNCTIONS, "eval", "print", "x.sum"])
    keyword = draw.choice(["", "df=", "degree=", "center=", "raw=", "_state=", "extrapolation="])
    sign = draw.choice([*"+++*::-/^%|&@", "**", "//", "<<", " %in% "])
    forms = [f"{left}{sign}{right}"] * 3 + [f"{function}({left})"] * 2
    forms += [f"({left})", f"{{{left}{sign}{right}}}", f"{function}({left}, {keyword}{right})"]
    text = draw.choice(forms)
    cut = draw.randrange(len(text))
    if cut % 31 == 7:  # now and then, a stray character
        return text[:cut] + draw.choice("'\"`\\()[]{},.=~#\n\0é") + text[cut:]
    return text


def test_any_text_gives_columns_or_a_clear_error_and_is_never_compiled(monkeypatch):
    columns("bs(x) + poly(y, 2) + scale(k) + C(k%2) + a")  # whatever is imported on first use
    called = set()
    for name, function in functions.FUNCTIONS.items():

        def spy(*arguments, _name=name, _function=function, **options):
            called.add(_name)
            return _function(*arguments, **options)

        monkeypatch.setitem(functions.FUNCTIONS, name, spy)
    draw, worked = random.Random(1), 0
    with audited() as events:
        for _ in range(1500):
            formula = random_formula(draw)
            try:
                arrays = Predictor("mean", formula, DATA, Units()).arrays(DATA)
            except ValueError as error:
                assert "mean=" in str(error), formula
            else:
                worked += 1
                assert all(np.isfinite(values).all() for values in arrays.values()), formula
    assert 300 < worked < 1200 and called == set(functions.FUNCTIONS)
    assert not [e for e, _ in events if e in ("compile", "exec") or e.startswith(("os.", "subpr"))]


DAYS = pd.to_datetime(["2024-05-02", "2024-05-01", "2024-05-02"])


@pytest.mark.parametrize(
    ("fitted", "labels", "asked"),
    [
        ([2, 1, 2], ["1", "2"], [2.0, 1.0]),
        ([2.0, 1.0], ["1.0", "2.0"], pd.Categorical([2, 1])),
        (np.float32([0.2, 0.1]), ["0.1", "0.2"], [0.2, 0.1]),
        ([0.2, 0.1], ["0.1", "0.2"], np.float32([0.2, 0.1])),
        (["x", 1], ["1", "x"], ["x", 1.0]),
        (DAYS, ["2024-05-01", "2024-05-02"], DAYS.date[:2]),
        (DAYS.date, ["2024-05-01", "2024-05-02"], DAYS[:2]),
        (pd.Categorical(DAYS), ["2024-05-01", "2024-05-02"], ["2024-05-02", "2024-05-01T00:00"]),
        (
            DAYS.tz_localize("Europe/Rome"),
            ["2024-05-01 00:00:00+02:00", "2024-05-02 00:00:00+02:00"],
            DAYS[:2].tz_localize("Europe/Rome").tz_convert("UTC"),
        ),
        (pd.to_timedelta([2, 1], "D"), ["1 days 00:00:00", "2 days 00:00:00"], None),
    ],
)
def test_a_level_is_known_by_its_value(fitted, labels, asked):
    assert levels_of(pd.Series(fitted)) == labels
    assert list(codes_of(pd.Series(fitted if asked is None else asked), labels)) == [1, 0]


@pytest.mark.parametrize(("labels", "asked"), [(["1.1"], "1.10"), (["01", "001"], 1), (["1"], 1.5)])
def test_a_level_that_is_only_similar_is_unseen(labels, asked):
    with pytest.raises(ValueError, match="has not seen"):
        codes_of(pd.Series([asked]), labels)


def test_dates_as_groups_are_fitted_saved_and_predicted(tmp_path):
    angles = np.random.default_rng(1).vonmises([[2.0], [1.0], [2.0]], 200, (3, 15))
    cc.TimeSeriesModel(angles, groups=DAYS).fit_mle().save(tmp_path / "fit.nc")
    fit = cc.load(tmp_path / "fit.nc")
    assert fit.summary().index[0] == "mu[2024-05-01]"
    forecast = fit.predict(ahead=1, data={"group": ["2024-05-01", "2024-05-02", "2024-05-01"]})
    np.testing.assert_allclose(np.ravel(forecast["median"]), [1, 2, 1], atol=0.4)
