"""The studies from end to end."""

import io
import re
import socket
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from types import SimpleNamespace

import pytest
from expectations import tolerating

from circopula.case_studies import adriatic, data, output, sandhoppers, wind
from circopula.models.base import CopulaModel


@contextmanager
def short_chains():
    """Every posterior gets 120 draws, which are too few to converge."""
    sample = CopulaModel.sample
    short = {"draws": 60, "tune": 60, "chains": 2, "compile": False, "target_accept": 0.95}

    def sample_briefly(model, *_, **options):
        return sample(model, **options | short)

    with pytest.MonkeyPatch.context() as patch, tolerating("chains have not fully converged"):
        patch.setattr(CopulaModel, "sample", sample_briefly)
        yield


def outputs_of(study, folder, *file):
    """Run a study, and return what it printed and the names of the figures that it drew."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        study.run(folder, *file)
    figures = {path.stem for path in folder.glob("*.png") if path.stat().st_size > 10_000}
    return SimpleNamespace(out=out.getvalue(), err=err.getvalue(), figures=figures)


def flat_map_repeats_the_mle(printed):
    """In the first table, where the column of the one follows that of the other."""
    header, *rows = printed.split("\n\n")[0].splitlines()[2:]
    end = header.index("MAP, flat priors") + len("MAP, flat priors")
    cells = [re.findall(r"\S+(?: \(\S+\))?", row[:end])[-2:] for row in rows]
    return len(cells) == 4 and all(mle == flat for mle, flat in cells)


@pytest.fixture(scope="module")
def real_sandhoppers(data_dir, tmp_path_factory):
    return outputs_of(sandhoppers, tmp_path_factory.mktemp("sandhoppers"))


@pytest.mark.short_calibration
def test_the_sandhoppers_map_under_flat_priors_is_the_mle(real_sandhoppers):
    assert flat_map_repeats_the_mle(real_sandhoppers.out)


@pytest.mark.short_calibration
@pytest.mark.parametrize("number", ["-446.42", "-401.66", "-348.05", "164° and 179°", "give 0.020"])
def test_the_sandhoppers_study_prints_its_known_numbers(real_sandhoppers, number):
    assert number in " ".join(real_sandhoppers.out.split())


@pytest.mark.short_calibration
def test_real_data_are_not_marked_as_simulated(real_sandhoppers):
    assert "SIMULATED" not in real_sandhoppers.out


@pytest.mark.short_calibration
def test_the_sandhoppers_study_draws_its_figures(real_sandhoppers):
    expected = {"illustration", "series", "bands", "profile", "trace", "rank"}
    assert real_sandhoppers.figures == expected


@pytest.fixture(scope="module")
def simulated_adriatic(tmp_path_factory):
    """The study without its data, and with the texts that each figure had when it was closed."""
    folder = tmp_path_factory.mktemp("adriatic")
    figure_texts, close = [], output.plt.close

    def note_texts_and_close(figure):
        figure_texts.append([text.get_text() for text in figure.texts])
        close(figure)

    with pytest.MonkeyPatch.context() as patch, socket.socket() as refusing, short_chains():
        refusing.bind(("127.0.0.1", 0))  # it never listens, so the download fails at once
        patch.setenv("CIRCOPULA_URL", f"http://127.0.0.1:{refusing.getsockname()[1]}")
        patch.delenv("CIRCOPULA_DATA", raising=False)
        patch.setenv("CIRCOPULA_CACHE", str(folder / "cache"))
        patch.setattr(output.plt, "close", note_texts_and_close)
        outputs = outputs_of(adriatic, folder)
    outputs.figure_texts = figure_texts
    return outputs


@pytest.mark.short_calibration
def test_the_adriatics_map_under_flat_priors_is_the_mle(simulated_adriatic):
    assert flat_map_repeats_the_mle(simulated_adriatic.out)


@pytest.mark.short_calibration
def test_without_data_the_user_is_told_how_to_supply_them(simulated_adriatic):
    assert "set CIRCOPULA_DATA" in simulated_adriatic.err


@pytest.mark.short_calibration
def test_without_data_nothing_is_compared_with_the_paper(simulated_adriatic):
    assert "published" not in simulated_adriatic.out


@pytest.mark.short_calibration
def test_without_data_every_table_is_marked(simulated_adriatic):
    printed = simulated_adriatic.out
    assert printed.count("(SIMULATED data)") == printed.count("\n---") == 2


@pytest.mark.short_calibration
def test_without_data_every_figure_is_drawn_and_marked(simulated_adriatic):
    assert simulated_adriatic.figures == {"illustration", "currents", "kriging", "trace", "rank"}
    assert sum("SIMULATED" in texts for texts in simulated_adriatic.figure_texts) == 5


@pytest.mark.short_calibration
def test_wind_on_a_short_buoy_file(tmp_path, monkeypatch):
    monkeypatch.setattr(wind, "MOST_SAMPLED_READINGS", 50)  # so that they are thinned, as real ones
    series = data.simulated_wind()[:120]
    rows = [f"{time:%Y %m %d %H %M} {angle:.0f} 5.0" for time, angle in series.items()]
    header = ["#YY MM DD hh mm WDIR WSPD", "#yr mo dy hr mn degT m/s"]
    (tmp_path / "buoy.txt").write_text("\n".join(header + rows), encoding="utf-8")
    with short_chains():
        outputs = outputs_of(wind, tmp_path, tmp_path / "buoy.txt")
    assert "1-hour forecasts of 40 readings" in outputs.out
    assert outputs.out.count("Projected copula  ") == 2
    assert outputs.figures == {"forecasts", "posteriors"}


@pytest.mark.short_calibration
def test_the_mast_goes_from_its_file_to_a_rose_a_forecast_and_a_year(tmp_path):
    table = data.simulated_mast()[:200].reset_index()
    table.set_axis(["date_time", "dir1_40m_avg", "v1_40m_avg"], axis=1).to_csv(tmp_path / "m.csv")
    outputs = outputs_of(wind, tmp_path, tmp_path / "m.csv")
    assert f"{table['speed'].mean():.2f}" in outputs.out.partition("Synthetic year")[2]
    assert outputs.figures == {"rose", "synthetic", "forecast"}
