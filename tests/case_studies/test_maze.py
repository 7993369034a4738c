"""The maze study against its cells' own mean directions."""

import io
from contextlib import redirect_stdout
from types import SimpleNamespace

import numpy as np
import pytest

from circopula.case_studies import data, maze


@pytest.fixture(scope="module")
def study(data_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("maze")
    with redirect_stdout(io.StringIO()) as printed:
        fit = maze.run(folder)
    return SimpleNamespace(fit=fit, printed=printed.getvalue(), folder=folder)


@pytest.mark.short_calibration
def test_the_means_are_near_those_of_the_cells(study):
    means = study.fit.means(maze.FACTORS)["estimate"].to_numpy()
    assert means == pytest.approx([-4.9, 4.5, -17.6, 37.3], abs=10)


@pytest.mark.short_calibration
def test_the_turn_in_the_second_maze_is_clear_and_covers_the_observed_one(study):
    turn = study.fit.contrasts("Trial.type", by="Maze").iloc[1]
    assert 0 < turn["lower"] < 37.3 + 17.6 < turn["upper"]


@pytest.mark.short_calibration
def test_the_chains_converge(study):
    summary = study.fit.summary()
    assert summary["r_hat"].max() <= 1.01 and summary["ess_bulk"].min() >= 400


@pytest.mark.short_calibration
def test_real_data_are_not_marked_as_simulated(study):
    assert "SIMULATED" not in study.printed


@pytest.mark.short_calibration
def test_the_effects_are_drawn(study):
    assert (study.folder / "effects.png").stat().st_size > 10_000


def test_the_stand_in_has_the_design_and_is_announced(monkeypatch, capsys):
    monkeypatch.delenv("CIRCOPULA_DATA", raising=False)
    trials, simulated = data.maze()
    assert simulated and "SIMULATED" in capsys.readouterr().err
    assert np.array_equal(trials.groupby(maze.FACTORS).size(), [40] * 4)
    assert (trials.groupby("Subject")["Maze"].nunique() == 1).all()


def test_another_file_is_refused(tmp_path):
    (tmp_path / "other.csv").write_text("a,b\n1,2\n", encoding="utf-8")
    with pytest.raises(ValueError, match="columns Subject, Maze"):
        data.maze(tmp_path / "other.csv")
