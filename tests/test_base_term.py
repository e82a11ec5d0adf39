"""Another model's forecasts as a term: the fit is that of their errors, on the data's scale."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

import tvsarma_torch as tv

pytestmark = pytest.mark.filterwarnings("ignore::tvsarma_torch.ConvergenceWarning")
RUN = {"chains": 2, "warmup": 30, "draws": 100, "thin": 1, "progress": False}
MONTHS = pd.date_range("2010-01-01", periods=126, freq="MS")
BASE = pd.Series(np.exp(np.random.default_rng(0).normal(5, 1, len(MONTHS))), MONTHS)
ERRORS = pd.Series(
    0.1 + tv.simulate(torch.tensor([0.6]), 0.02, order=(1, 0, 0), length=120), MONTHS[:120]
)


@pytest.mark.parametrize("transform", [None, "log"])
def test_it_forecasts_as_the_model_of_the_errors_does(transform, tmp_path):
    y = (BASE * np.exp(ERRORS) if transform else BASE + ERRORS)[:120]
    base = tv.Base(BASE, transform)
    fit = tv.TVSARMA((1, 0, 0), transform=transform, terms=base).fit(y, **RUN)
    found = fit.forecast(6).quantile([0.1, 0.5, 0.9]).numpy()
    found = np.log(found / BASE[120:].values) if transform else found - BASE[120:].values
    alone = tv.TVSARMA((1, 0, 0)).fit(ERRORS, **RUN).forecast(6, allow_negative=True)
    np.testing.assert_allclose(found, alone.quantile([0.1, 0.5, 0.9]), atol=0.008)
    fit.save(tmp_path / "fit")
    back = tv.load(tmp_path / "fit", terms=copy.deepcopy(base))
    assert back.model == fit.model and torch.equal(back.forecast(6).mean, fit.forecast(6).mean)
    with pytest.raises(ValueError, match="'base' is missing or infinite at 2020-07-01"):
        fit.forecast(7)


def test_a_base_on_another_scale_or_for_a_panel_is_refused():
    with pytest.raises(ValueError, match="transform='log': give tv.Base the same"):
        tv.TVSARMA(transform="log", terms=tv.Base(BASE))
    with pytest.raises(TypeError, match="one Series, got DataFrame"):
        tv.Base(BASE.to_frame())
