"""The log likelihood of each value, as ArviZ takes it."""

import numpy as np
import pytest
from fitting_support import QUIET, SHORT, autoregression, ragged_panel
from scipy import stats

import tvsarma_torch as tv

pytestmark = QUIET
arviz = pytest.importorskip("arviz")


def test_each_term_is_the_density_given_the_value_before():
    y = np.exp(autoregression(60) / 10)
    y.iloc[20] = np.nan
    model = tv.TVSARMA((1, 1, 0), errors="student", volatility="sv", transform="log", clock=12)
    fit = model.fit(y, **SHORT)
    found = fit.to_arviz().log_likelihood["y"]
    assert found.shape == (2, 12, 58) and arviz.loo(fit.to_arviz()).n_data_points == 58
    logs, t = np.log(y.to_numpy()), np.arange(23, 60)
    mean = logs[t - 1] + fit.coefficients[..., t, 0].numpy() * (logs[t - 1] - logs[t - 2])
    law = stats.t(fit.draws["dof"][..., None], mean, fit.sigma[..., t])
    np.testing.assert_allclose(found[..., -len(t) :], law.logpdf(logs[t]) - logs[t], atol=1e-3)


def test_a_panels_terms_add_up_to_each_series_likelihood():
    panel = ragged_panel().interpolate(limit_area="inside").assign(flat=1.0)
    fit = tv.TVSARMA((1, 0, 0), seasons=4).fit(panel, **SHORT)
    totals = fit.to_arviz().log_likelihood["y"].groupby("series").sum()
    assert totals.shape[-1] == len(fit.names) - 1
    for name in totals["series"].to_numpy():
        expected = fit.select(name).sample_stats["log_likelihood"]
        np.testing.assert_allclose(totals.sel(series=name), expected, rtol=1e-6)
