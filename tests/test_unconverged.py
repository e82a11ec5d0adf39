"""What may be said of a run that has not converged: of its forecast, and of its paths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fitting_support import QUIET, autoregression

import tvsarma_torch as tv
from tvsarma_torch.app.report import findings
from tvsarma_torch.app.report.source import Source
from tvsarma_torch.app.report.stories import UNSETTLED, stories
from tvsarma_torch.app.report.study import Study
from tvsarma_torch.results.posterior.alerts import warn_about

pytestmark = QUIET
APART = {"status": "not_converged", "rhat_paths": 1.6, "ess_paths": 6.0, "worst": "ar.L1"}


@pytest.fixture(scope="module")
def fit():
    return tv.TVSARMA((1, 0, 0)).fit(autoregression(200), warmup=100, draws=250, progress=False)


def altered(fit, arrays=(), **verdict):
    verdicts = (replace(fit.result.verdicts[0], **verdict),)
    result = replace(fit.result, arrays=fit.result.arrays | dict(arrays), verdicts=verdicts)
    return tv.Fit(result, fit.device)


def test_the_forecasts_error_is_that_between_seeds(fit):
    table = fit.forecast(1).diagnostics().iloc[0]
    forecasts = [fit.forecast(1, seed=seed) for seed in range(60)]
    spread = np.std([f.median.item() for f in forecasts]) / forecasts[0].samples.std().item()
    assert table["status"] == "ok" and table["median_error"] == pytest.approx(spread, rel=0.3)
    assert fit.forecast(1, samples=100).diagnostics()["status"].iloc[0] == "not_converged"


def test_the_forecast_is_judged_apart_from_the_paths(fit):
    paths = altered(fit, **APART)
    found = findings.findings(Study(paths, paths.forecast(3), Source()))
    assert findings.verdict(found)[1].startswith("The forecast can be used, but do not rely")
    mean = fit.result.arrays["origin/mean"].clone()
    mean[:, 0] += 2
    both = altered(fit, {"origin/mean": mean}, **APART)
    assert both.forecast(3).diagnostics()["rhat_max"].iloc[0] > 1.1
    found = findings.findings(Study(both, both.forecast(3), Source()))
    assert findings.verdict(found)[1] == "Do not rely on this run yet."


def test_series_without_draws_have_their_own_status():
    frame = pd.DataFrame({"a": autoregression(40), "flat": 1.0, "bad": np.inf})
    fit = tv.TVSARMA().fit(frame, warmup=2, draws=2, progress=False)
    assert fit.forecast(2).diagnostics()["status"].tolist() == ["not_converged", "plain", "failed"]


@pytest.mark.parametrize("chains", [4, 3, 1])
def test_a_change_is_stated_only_if_every_chain_shows_it(fit, chains):
    theta = fit.result.arrays["draws/theta"].clone()
    theta[:, :chains, :, 100:] *= -1
    apart = altered(fit, {"draws/theta": theta}, **APART)
    (told,) = stories(Study(apart, None, Source()), 0)["persistence"].told
    assert told.startswith("fell from 0.") if chains == 4 else told == UNSETTLED
    assert len(apart.changes()) == (chains == 4)


def test_a_panels_warning_starts_with_its_worst_series():
    frame = pd.DataFrame({name: autoregression(40) for name in "abc"})
    result = tv.TVSARMA((1, 0, 0)).fit(frame, warmup=2, draws=8, progress=False).result
    mild = {"rhat_paths": 1.01, "ess_paths": 90.0, "rhat_hyper": 1.01, "ess_hyper": 500.0}
    worst = mild | {"rhat_paths": 1.65, "ess_hyper": 5.0, "worst": "mu[ar.L1]", "cause": "ESS 5"}
    pairs = zip(result.verdicts, (mild, mild, worst), strict=True)
    result = replace(result, verdicts=tuple(replace(verdict, **own) for verdict, own in pairs))
    words = r"converged: series 'c': mu\[ar.L1\].* has ESS 5, and a coefficient has R-hat 1.650"
    with pytest.warns(tv.ConvergenceWarning, match=words):
        warn_about(result, 1)
