"""The forecasting experiments run in their quick mode, and resume."""

import numpy as np
import pandas as pd
import pytest

from experiments import forecast_air, forecast_eia, forecast_traffic


@pytest.mark.parametrize("experiment", [forecast_eia, forecast_air, forecast_traffic])
def test_quick_mode_scores_every_method(experiment, tmp_path):
    experiment.main(["--quick", "--out", str(tmp_path)])
    means = pd.read_csv(tmp_path / "quick" / "means.csv")
    assert len(means) >= 2 and np.isfinite(means[["crps", "log_score", "cover80"]]).all(axis=None)


def test_a_second_run_fits_nothing(tmp_path, capsys):
    for expected in (True, False):
        forecast_air.main(["--quick", "--out", str(tmp_path)])
        assert ("fitting" in capsys.readouterr().out) == expected
