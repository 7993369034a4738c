"""Damaged copies of the simulated files give a result or a ReadError, and nothing else."""

import json
import random
import re
from pathlib import Path

import pytest

from circopula.reading import ReadError, read_observations

FILES = Path(__file__).parents[2] / "reference" / "cases"
ROLES = json.loads((FILES.parent / "cases.json").read_text(encoding="utf-8"))
PIECES = [
    *b"0 -1 99 999 -9999 1e999 -1e308 1e-320 nan inf 45352.5 20240230 240301 24:00".split(),
    *b"0001-01-01 9999-12-31 1e18 99999999999999999999 MM null true [] {} =1+1".split(),
    *b"# % @ & ; | N calm".split(),
    *[b"", b",", b'"', b" ", b"\t", b"\n", b"\r", b"\x00", b"\xff\xfe", b"\x83\x5c", "°²".encode()],
]
OPTIONS = [
    *[{}] * 8,
    {"units": "tens"},
    {"calm": "zero"},
    {"conflicts": "last"},
    {"dayfirst": True},
    {"decimal": "comma"},
    {"time": None},
    {"where": "time=1"},
    {"encoding": "cp932"},
]


def damaged(data, rng):
    """Cut, overwrite or add to the bytes, or drop or repeat a line, from one to five times."""
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(min(len(data), rng.choice([100, 1000, 10**6])) + 1)
        lines = data.split(b"\n")
        line = rng.randrange(min(len(lines), rng.choice([3, 12, 100])))
        word = re.compile(rb"[\w.:-]+").search(data, at)
        start, end = word.span() if word else (at, at)
        data = rng.choice(
            [
                data[:at],
                data[:at] + rng.randbytes(1) + data[at + 1 :],
                data[:at] + rng.randbytes(4) + data[at + 4 :],
                data[:at] + rng.choice(PIECES) + data[at:],
                data[:start] + rng.choice(PIECES) + data[end:],
                data[:start] + rng.choice(PIECES) + data[end:],
                b"\n".join(lines[:line] + lines[line + 1 :]),
                b"\n".join(lines[: line + 1] + lines[line:]),
            ]
        )
    return data


def check_damaged_copy(name, seed, folder):
    rng = random.Random(f"{name} {seed}")
    path = folder / "damaged"
    path.write_bytes(damaged((FILES / name).read_bytes(), rng))
    roles = ROLES[name] if rng.random() < 0.85 else {}
    try:
        observations = read_observations(path, **roles | rng.choice(OPTIONS))
    except ReadError as error:
        assert 0 < len(str(error)) < 2000 and str(error).count("\n") <= 1, seed
    else:
        n_with_an_angle = observations.frame[list(observations.angles)].notna().any(axis=1).sum()
        n_left_out = sum(observations.left_out.values())
        assert observations.n_rows - n_left_out == observations.n_used == n_with_an_angle, seed


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ROLES)
@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 500), marks=pytest.mark.calibration)], ids=len
)
def test_only_results_or_read_errors(name, seeds, tmp_path):
    for seed in seeds:
        check_damaged_copy(name, seed, tmp_path)
