"""The studies of the samplers run, at a size that only tests their code; so does the example."""

import runpy
from importlib import import_module
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("name", "expected"),
    [("calibration", "outside the band"), ("moves", "shears"), ("nuts", "Largest |z|")],
)
def test_a_study_runs(name, expected, tmp_path, capsys):
    import_module(f"experiments.{name}").main(["--quick", "--out", str(tmp_path)])
    assert expected in capsys.readouterr().out
    assert (tmp_path / "quick" / f"{name}.csv").exists()


@pytest.mark.parametrize(
    ("name", "expected"), [("sweep", "period 365 over 12"), ("device", "torch.float32")]
)
def test_a_benchmark_runs(name, expected, capsys):
    import_module(f"experiments.benchmark_{name}").main(["--quick"])
    assert expected in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::tvsarma_torch.ConvergenceWarning")
def test_a_new_step_prior_takes_under_sixty_lines_and_finds_a_break():
    path = Path(__file__).parent.parent / "examples" / "spike_and_slab.py"
    assert len(path.read_text("utf-8").splitlines()) < 60
    median, forecast = runpy.run_path(str(path))["main"](warmup=300, draws=200, progress=False)
    assert abs(median[75] - 0.7) < 0.2 and abs(median[225] + 0.3) < 0.2
    assert forecast.samples.isfinite().all()
