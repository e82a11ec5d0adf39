from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.layout_engine import ConstrainedLayoutEngine

import tvsarma_torch as tv
from experiments import industrial_production, paper_air, paper_root_cancellation, paper_simulations
from experiments.common import Study, make_parser, stand_in
from experiments.designs import DESIGNS, OMEGA

SIMULATED = Path(__file__).parents[2] / "shared" / "data" / "simulated"


def true_errors(name, y):
    """The paper's equations, solved for the errors from a zero start."""
    first, second = DESIGNS[name].coefficients().numpy().T
    y, errors = np.pad(y, ((0, 0), (13, 0))), np.zeros((len(y), 513))
    for t, (a, b) in enumerate(zip(first, second, strict=True), 13):
        if name == "exp2":
            known = a * errors[:, t - 1] + b * errors[:, t - 12] + a * b * errors[:, t - 13]
        else:
            known = a * y[:, t - 1] + b * errors[:, t - 1]
        errors[:, t] = y[:, t] - known
    return errors[:, 13:]


@pytest.mark.parametrize("name", DESIGNS)
def test_simulated_series_follow_the_papers_equations(name):
    y, errors = DESIGNS[name].simulate(3)
    np.testing.assert_allclose(true_errors(name, y.numpy())[:, 100:], errors[:, 100:], atol=1e-3)


def test_true_spectrum_of_experiment_1_at_its_peak():
    phi, psi, z = 1.2 / np.hypot(1, 1.2), 0.7 / np.hypot(1, 0.7), np.exp(-1j * OMEGA.numpy())
    expected = np.log(np.abs((1 + psi * z) / (1 - phi * z)) ** 2 / np.pi)
    np.testing.assert_allclose(DESIGNS["exp1"].log_spectrum()[249], expected, atol=1e-10)


@pytest.mark.skipif(not SIMULATED.exists(), reason="the benchmark datasets are not shipped")
@pytest.mark.parametrize("name", ["exp1", "exp2"])
def test_true_paths_whiten_the_benchmark_datasets(name):
    errors = true_errors(name, tv.read_series(SIMULATED / f"{name}.csv").to_numpy().T)[:, 40:]
    assert abs(errors.var() - 1) < 4 * np.sqrt(2 / errors.size)
    for lag in (1, 12):
        assert abs(np.mean(errors[:, lag:] * errors[:, :-lag])) < 4 / np.sqrt(errors.size)


def test_a_second_run_reuses_fits_but_not_for_other_data(tmp_path, capsys):
    study = Study(make_parser("test", None).parse_args(["--quick", "--out", str(tmp_path)]))
    y = DESIGNS["exp1"].simulate(3, 60)[0].numpy()
    first, _ = paper_simulations.run(study, "exp1", "ffbsx", y)
    assert list(first["chains"]) == [4, 1, 1] and capsys.readouterr().out.count("fitting") == 2
    pd.testing.assert_frame_equal(paper_simulations.run(study, "exp1", "ffbsx", y)[0], first)
    assert "fitting" not in capsys.readouterr().out
    y[0] *= 2
    paper_simulations.run(study, "exp1", "ffbsx", y)
    assert capsys.readouterr().out.count("fitting") == 1


@pytest.fixture(autouse=True)
def without_layout(monkeypatch):
    """The figures are drawn once, and not twice more to fit their labels, which no test reads."""
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)


def quick(experiment, folder, *flags):
    """Run an experiment, and return a reader of its tables. Its fits are too short to be judged."""
    experiment.main(["--quick", "--out", str(folder), *map(str, flags)])
    return lambda name, **options: pd.read_csv(folder / "quick" / f"{name}.csv", **options)


def test_the_simulation_study_summarises_its_own_datasets(tmp_path):
    table = quick(paper_simulations, tmp_path)
    for name in ("exp1", "exp2"):
        accuracy = table(f"{name}_accuracy", index_col=0)
        for sampler in ("exact", "ffbsx"):
            mse = table(f"{name}_{sampler}")["mse"]
            assert len(mse) == 2 and (mse > 0).all()
            assert accuracy.loc["median MSE, all", sampler] == pytest.approx(mse.median())
    assert list(table("convergence", index_col=0).loc["meet the convergence bar"]) == [0, 0]


def test_the_study_of_cancelling_roots_measures_each_half(tmp_path):
    halves = quick(paper_root_cancellation, tmp_path)("halves", index_col=0, header=[0, 1])
    # Where the roots cancel, the data cannot tell the coefficients apart.
    widths = halves.loc["mean band width"].unstack()
    assert len(widths) == 2 and (widths["cancelling half"] > widths["other half"]).all()


def test_the_air_study_fits_every_model(tmp_path):
    table = quick(paper_air, tmp_path)
    eras = table("coefficients", index_col=[0, 1, 2, 3])
    assert len(eras) == 2 * 2 * (3 + 4) and np.isfinite(eras).all(axis=None)
    # Without its trend, the stand-in keeps a strong season.
    assert (eras.xs("ma.S12.L12", level=3)["before"] > 0.3).all()


def test_industrial_production_is_held_against_the_reference_band(tmp_path):
    """The reference holds every stable value of one coefficient, and none of the others."""
    parts = {"q025": -2.0, "median": 0.0, "q975": 2.0}
    shifts = {"phi_1": 0, "Phi_1": 5, "Phi_2": -5, "sigma": -5}
    columns = {f"{name}_{part}": v + s for name, s in shifts.items() for part, v in parts.items()}
    pd.DataFrame(columns, stand_in().index).to_csv(tmp_path / "reference.csv")
    table = quick(industrial_production, tmp_path, "--reference", tmp_path / "reference.csv")
    assert table("inside", index_col=0).to_numpy().tolist() == [[1, 1], [0, 0], [0, 0], [0, 0]]
