from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvsarma_torch as tv
from experiments import paper_simulations
from experiments.common import Study, make_parser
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
