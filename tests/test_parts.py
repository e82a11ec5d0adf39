"""A new part is one class: the layers above it need no word of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import tvsarma_torch as tv
from tvsarma_torch.parts.part import TIME
from tvsarma_torch.parts.volatility import VOLATILITIES, Volatility

pytestmark = pytest.mark.filterwarnings("ignore::tvsarma_torch.ConvergenceWarning")


class Alternating(Volatility):
    """One variance at the even times and another at the odd ones, each IG(1, 1)."""

    state_axes = {"log_variance": (TIME,)}
    draw_axes = Volatility.draw_axes | {"log_ratio": ()}

    def start(self, data, state, log_variance):
        return {"log_variance": log_variance[:, None] * torch.ones_like(data.mask)}

    def update(self, data, state, residuals, random):
        parity = torch.arange(data.mask.shape[1]) % 2
        members = torch.eye(2, dtype=data.mask.dtype)[parity]
        scale = 1 + (data.mask * residuals.errors**2) @ members / 2
        variance = scale / random.gamma(1 + data.mask @ members / 2)
        return replace(state, noise=state.noise | {"log_variance": variance.log()[:, parity]})

    def _parameters(self, reading):
        """The variance before the last over the last."""
        return {"log_ratio": -reading.last(reading.state.noise["log_variance"], 2).diff()[:, 0]}

    def _change(self, ahead):
        return ahead.origin["log_ratio"][:, None] * (1 - torch.arange(ahead.horizon) % 2)

    def _prior_path(self, generator, level):
        pair = torch.stack([-generator.log_gamma(1, 1) for _ in range(2)], -1)
        return pair[..., torch.arange(generator.length) % 2]


def test_a_new_noise_model_is_fitted_summarised_saved_updated_and_forecast(monkeypatch, tmp_path):
    monkeypatch.setitem(VOLATILITIES, "alternating", Alternating)
    y = np.random.default_rng(0).normal(size=(400, 2)) * np.resize([1, 5], 400)[:, None]
    panel = pd.DataFrame(y, columns=["whole", "late"])
    panel.iloc[:100, 1] = np.nan
    model = tv.TVSARMA((1, 0, 0), volatility="alternating")
    fit = model.fit(panel[:380], chains=2, warmup=30, draws=100, thin=1, progress=False)
    fit.save(tmp_path / "fit")
    fit = tv.load(tmp_path / "fit").update(panel[380:], draws=100, progress=False)
    ratios = fit.static_summary().query("parameter == 'log_ratio'")["median"]
    np.testing.assert_allclose(ratios, -2 * np.log(5), atol=4 * (4 / 150) ** 0.5)
    assert fit.select("late").sigma.shape == (2, 100, 300)
    np.testing.assert_allclose(fit.forecast(3).samples.std(0), [[1, 5, 1]] * 2, rtol=0.25)
    assert len(tv.simulate_prior(model, 6).sigma.unique()) == 2
