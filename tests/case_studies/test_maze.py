"""The maze study against its cells' own mean directions."""

import numpy as np
import pytest

from circopula.case_studies import data, maze


def test_maze_on_the_real_data(data_dir, tmp_path, capsys):
    fit = maze.run(tmp_path)
    means = fit.means(maze.FACTORS)["estimate"].to_numpy()
    assert means == pytest.approx([-4.9, 4.5, -17.6, 37.3], abs=10)
    turn = fit.contrasts("Trial.type", by="Maze").iloc[1]
    assert 0 < turn["lower"] < 37.3 + 17.6 < turn["upper"]
    summary = fit.summary()
    assert summary["r_hat"].max() <= 1.01 and summary["ess_bulk"].min() >= 400
    assert "SIMULATED" not in capsys.readouterr().out
    assert (tmp_path / "effects.png").stat().st_size > 10_000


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
