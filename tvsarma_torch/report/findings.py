"""Whether to trust a run, and what changed, in plain words."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from ..inputs.screening import is_plain
from ..plots.series import autocorrelation, longest_period
from ..posterior.alerts import PLAIN_FORECAST, longer_run
from ..posterior.changes import CANCELLING_SHARE, CHANGE_AMOUNT
from ..posterior.summaries import PATH_BAR
from ..reading.options import count
from .changes import Change
from .study import Study

GOOD, CAUTION, BAD = "good", "caution", "bad"
_FAR_APART = 1.2  # the paths' R-hat from which chains tell different stories
_SIGNIFICANCE, _SLIGHT = 0.01, 0.1
_OUTLYING = 4.5


class Finding(NamedTuple):
    level: str
    headline: str
    detail: str


def _longer_run(study: Study) -> str:
    options = (study.option(*pair) for pair in longer_run(study.fit.result).items())
    words = (" " if study.source.command else ", ").join(options)
    if study.fit.settings.sampler == "ffbsx":
        return f"Use {study.option('sampler', 'exact')}, or run longer: {words}."
    return f"Run longer ({words}), or lower the orders."


def convergence(study: Study, row: int) -> Finding:
    own = study.diagnostics.iloc[row]
    if own["status"] == "failed" and is_plain(own["cause"]):
        detail = f"The series gets {PLAIN_FORECAST}, because {own['cause']}."
        return Finding(CAUTION, "No model was fitted", detail)
    if own["status"] == "failed":
        return Finding(BAD, "This series could not be fitted", f"{own['cause']}.")
    if own["status"] == "interrupted":
        detail = f"It holds {own['draws']:,} draws a chain. Treat all of it as provisional."
        return Finding(BAD, "The run was interrupted", detail)
    if own["status"] == "ok":
        chains = study.fit.settings.chains
        who = f"The {chains} chains" if chains > 1 else "The two halves of the only chain"
        return Finding(
            GOOD,
            "The run converged",
            f"{who} agree (worst R-hat {own['rhat_max']:.3f}), and the least well explored "
            f"quantity has the equal of {own['ess_bulk_min']:,.0f} independent draws.",
        )
    detail = f"{own['cause']}. {_longer_run(study)}"
    if own["rhat_paths"] <= PATH_BAR[0] and own["ess_paths"] >= PATH_BAR[1]:
        return Finding(CAUTION, "The coefficient paths converged, but not all the rest", detail)
    if np.fmin(own["rhat_paths"], own["rhat_max"]) < _FAR_APART:
        return Finding(
            CAUTION,
            "The run has not fully converged",
            f"The broad picture should hold, but bands and dates may shift: {detail}",
        )
    return Finding(
        BAD, "The run has not converged", f"Another seed may tell another story: {detail}"
    )


def ljung_box(residuals: np.ndarray, period: int, fitted: int) -> tuple[float, np.ndarray]:
    """The p-value of the Ljung-Box test after ``fitted`` coefficients, and the correlations."""
    correlations = autocorrelation(residuals, period)
    seen, lags = int(np.isfinite(residuals).sum()), np.arange(1, len(correlations) + 1)
    if len(lags) <= fitted:
        return math.nan, correlations
    statistic = seen * (seen + 2) * (correlations**2 / (seen - lags)).sum()
    halves = torch.tensor([len(lags) - fitted, statistic], dtype=torch.float64, device="cpu") / 2
    return float(torch.special.gammaincc(*halves)), correlations


def _residual_pattern(study: Study, row: int) -> Finding | None:
    residuals, spec = study.residuals[row, study.span(row)], study.spec
    p, correlations = ljung_box(residuals, longest_period(spec), spec.structure.size)
    if math.isnan(p):
        return None
    test = f"Ljung-Box p {'< 0.001' if p < 0.001 else f'= {p:.2g}'} over {len(correlations)} lags"
    if p >= _SIGNIFICANCE:
        return Finding(GOOD, "The residuals look like noise", f"No correlation is left ({test}).")
    lag = int(np.abs(correlations).argmax())
    if abs(correlations[lag]) < _SLIGHT:
        detail = f"Some correlation is left ({test}), but at no lag does it reach {_SLIGHT:g}."
        return Finding(GOOD, "The residuals are nearly noise", detail)
    return Finding(
        CAUTION,
        "The model misses some pattern",
        f"The residuals are correlated, most at lag {lag + 1} ({correlations[lag]:+.2f}; {test}). "
        "Try higher orders, differencing or another seasonal period.",
    )


def _outliers(study: Study, row: int) -> Finding | None:
    sizes = np.nan_to_num(np.abs(study.residuals[row]))
    far = int((sizes > _OUTLYING).sum())
    if not far or study.spec.errors != "normal":
        return None
    remedy = study.option("errors", "student")
    if study.spec.volatility == "constant":
        remedy += f" or {study.option('volatility', 'dsp')}"
    return Finding(
        CAUTION,
        "One value is an outlier" if far == 1 else f"{far:,} values are outliers",
        f"The error at {study.time(int(sizes.argmax()))} is {sizes.max():.1f} standard deviations. "
        f"An outlier can pass for a change in the coefficients: try {remedy}.",
    )


def _cancellation(study: Study, row: int) -> Finding | None:
    share = study.diagnostics["cancelling_share"].iloc[row]
    if not share >= CANCELLING_SHARE:
        return None
    return Finding(
        CAUTION,
        "AR and MA terms nearly cancel",
        f"They do at {share:.0%} of the times. There the spectrum and the forecasts hold, but the "
        "two coefficients cannot be told apart: try lower orders.",
    )


def _approximation(study: Study) -> list[Finding]:
    if study.fit.settings.sampler != "ffbsx":
        return []
    detail = "ffbsx linearises the model, so its bands tend to be too narrow however long it runs."
    return [Finding(CAUTION, "The sampler is approximate", detail)]


def series_findings(study: Study, row: int) -> list[Finding]:
    """What a reader must know about one series; convergence comes first."""
    checks = (_residual_pattern, _outliers, _cancellation) if study.fitted[row] else ()
    found = [convergence(study, row), *(check(study, row) for check in checks)]
    return [finding for finding in found if finding]


def _panel_findings(study: Study) -> list[Finding]:
    total, status = len(study.names), study.diagnostics["status"]
    counts = status.value_counts()
    good, short = counts.get("ok", 0), counts.get("not_converged", 0)
    found = [Finding(GOOD, f"All {total:,} series converged", "In each, the chains agree.")]
    if good < total:
        detail = "diagnostics.csv gives the cause of each miss."
        detail += f" {_longer_run(study)}" * bool(short)
        level = CAUTION if 2 * good >= total else BAD
        found = [Finding(level, f"{good:,} of {total:,} series converged", detail)]
    if stopped := counts.get("interrupted", 0):
        detail = f"{stopped:,} series hold only what had been drawn, if anything."
        found.insert(0, Finding(BAD, "The run was interrupted", detail))
    if len(failed := study.diagnostics[status == "failed"]):
        causes = [f"{own.unique_id}: {own.cause}." for own in failed.head(3).itertuples()]
        detail = " ".join(causes) + " The others are in diagnostics.csv." * (len(failed) > 3)
        if plain := len(study.fit.result.plain_rows()):
            detail += f" Those that are constant or too short ({plain:,}) get {PLAIN_FORECAST}."
        found.append(Finding(CAUTION, f"{len(failed):,} series could not be fitted", detail))
    for check, headline, detail in (
        (_residual_pattern, "The model misses some pattern", "The residuals are correlated."),
        (_outliers, "There are outliers", "They can pass for changes in the coefficients."),
        (_cancellation, "AR and MA terms nearly cancel", "The two cannot be told apart."),
    ):
        results = [check(study, int(row)) for row in np.flatnonzero(study.fitted)]
        if struck := sum(bool(result and result.level != GOOD) for result in results):
            found.append(Finding(CAUTION, f"{headline} in {struck:,} series", detail))
    return found


def findings(study: Study) -> list[Finding]:
    """What a reader must know about the whole run."""
    found = _panel_findings(study) if study.is_panel else series_findings(study, 0)
    return found + _approximation(study)


def verdict(found: list[Finding]) -> tuple[str, str]:
    """The worst level among the findings, and the answer that it gives."""
    levels = {finding.level for finding in found}
    if BAD in levels:
        return BAD, "Do not rely on this run yet."
    if CAUTION in levels:
        return CAUTION, "Use this run with care."
    return GOOD, "This run passes every check."


def when(study: Study, change: Change) -> str:
    if change.end == change.start + 1:
        return f"at {study.time(change.end)}"
    return f"between {study.time(change.start)} and {study.time(change.end)}"


def change_sentence(study: Study, change: Change) -> str:
    rose = change.after > change.before
    verb = {
        "abrupt": "rose sharply" if rose else "fell sharply",
        "gradual": "rose" if rose else "fell",
        "uncertain": "may have risen" if rose else "may have fallen",
    }[change.kind]
    return f"{verb} from {change.before:.2f} to {change.after:.2f} {when(study, change)}"


def stories(study: Study, row: int, most: int = 4) -> dict[str, list[str]]:
    """What each parameter of one series did: its ``most`` largest changes, in order of time."""
    if not study.fitted[row]:
        return {}
    told, span = {}, study.span(row)
    for name in study.fit.coefficient_names:
        own = [change for change in study.changes[row] if change.parameter == name]
        largest = sorted(own, key=lambda change: -change.size)[:most]
        level = np.median(study.bands[name][row, 0, span])
        told[name] = [change_sentence(study, change) for change in own if change in largest]
        if name in study.spec.constant:
            told[name] = [f"was held constant, at about {level:.2f}"]
        elif not own:
            told[name] = [f"stayed near {level:.2f}: its median moved by under {CHANGE_AMOUNT:g}"]
        elif len(own) > most:
            told[name].append(f"made {count(len(own) - most, 'smaller move')} (see changes.csv)")
    if study.spec.volatility != "constant":
        sigma = study.bands["sigma"][row, 0, span]
        low, high = (study.time(span.start + int(t)) for t in (sigma.argmin(), sigma.argmax()))
        ratio = sigma.max() / sigma.min()
        moved = f"was highest at {high}, {ratio:,.1f} times its low at {low}"
        told["sigma"] = [moved if ratio >= 1.25 else "was steady throughout"]
    return told
