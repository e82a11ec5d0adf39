"""One member on one series: its fit, its one-step errors and its forecast.

With g the member's transform and u an ARIMA process whose errors have the sd σ,

    g(y) = X β + u,    β ~ N(0, σ² diag(prior sds)²).

A term's effect has that term's prior instead, at a first estimate of σ.
β and σ are integrated out, and the few other parameters are set to their posterior mode.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from ...inputs.transforms import transformed
from ...static.arima import StaticModel, differenced, factor_table, mode, polynomials, predictions
from ...static.filter import divided
from .members import Member
from .tuning import ENSEMBLE
from .weights import Record


class History(NamedTuple):
    """``y [step]`` begins and ends with a value. The regressors' steps may go on past it.

    ``priors [regressor, 2]`` has each effect's mean and sd on the member's scale, or NaN if vague.
    """

    y: np.ndarray
    exog: np.ndarray
    shocks: np.ndarray
    priors: np.ndarray = np.zeros((0, 2))


def recency(length: int, periods: tuple[int, ...]) -> np.ndarray:
    """``[step]``: weights that halve with every few cycles of age."""
    cycle = max((ENSEMBLE.shortest_cycle, *periods))
    return 0.5 ** (np.arange(length)[::-1] / (ENSEMBLE.half_life * cycle))


class MemberFit:
    """A member's regressors for a series, and the series on a scale of about one."""

    def __init__(self, member: Member, series: History) -> None:
        self.member, self.length = member, len(series.y)
        structure, span = member.structure, member.structure.difference_span
        steps = np.arange(len(series.exog))
        z = transformed(torch.from_numpy(series.y), member.transform).numpy()
        times = np.flatnonzero(np.isfinite(z))
        informed = ~np.isnan(series.priors[:, 0])
        self.expected = series.exog[:, informed] @ series.priors[informed, 0]
        z = np.interp(steps, times, z[times] - self.expected[times])
        self.centre = z[times].mean()
        self.unit = np.abs(np.diff(z[times])).mean()
        waves, orders = _waves(steps, member.waves)
        exog = series.exog - series.exog[times].mean(0)
        sizes = np.abs(differenced(exog[: self.length], structure)).mean(0)
        varies = ~informed & (sizes > 1e-9 * np.abs(series.exog[: self.length]).max(0))
        groups = [
            (waves, 1.0),
            (np.ones((len(steps), int(not span))), ENSEMBLE.vague_sd),
            (exog[:, varies] / sizes[varies], ENSEMBLE.vague_sd),
            (series.shocks[:, : None if member.shocks else 0], ENSEMBLE.shock_sd),
            (steps[:, None][:, : bool(member.drift)] - self.length / 2, member.drift),
            (exog[:, informed] * series.priors[informed, 1] / self.unit, 1.0),
        ]
        columns = [own for own, _ in groups]
        data = np.column_stack([*columns, (z - self.centre) / self.unit]).T.copy()
        seen, difference = np.isin(steps, times), np.zeros(span + 1)
        for lag, weight in structure.difference_terms:
            difference[lag] = weight
        sds = np.concatenate([np.full(own.shape[1], sd) for own, sd in groups])
        used, factors, scale = seen & (steps >= span), factor_table(structure), np.ones(len(steps))
        self.model = StaticModel(data, seen, used, difference, factors, scale, sds, np.log(orders))
        if informed.any():
            trial = self.model._replace(data=data.copy())  # which the filter writes to
            errors, variances, _, _ = predictions(np.array(member.priors)[:, 0].copy(), trial)
            sizes = (np.abs(errors) / np.sqrt(variances))[used]
            sds[-informed.sum() :] /= max(
                math.sqrt(math.pi / 2) * sizes.mean(), 1 / ENSEMBLE.vague_sd
            )

    def fit(self) -> np.ndarray:
        """The parameters' posterior mode."""
        priors = np.array(self.member.priors)
        return mode(priors[:, 0].copy(), self.model, priors)[0]

    def filtered(
        self, parameters: np.ndarray, recent: np.ndarray
    ) -> tuple[Record, np.ndarray, np.ndarray]:
        """The one-step errors, and the forecast's mean and sd at the regressors' later steps.

        σ is ``√(π/2) mean(|e| / √v)``, weighted by ``recent``: a wild spell soon fades from it.
        A forecast's variance is ``σ² (v Σ ψ² + x' C x)``. Here v is the filter's next variance, ψ
        the response to an error, C the covariance of β, and x what is new in the regressors.
        """
        model, length = self.model._replace(data=self.model.data.copy()), self.length
        errors, variances, effects, covariance = predictions(parameters, model)
        new = self.model.data[:-1, length:] - model.data[:-1, length:]
        mean = model.data[-1, length:] + effects @ new
        ar, ma = polynomials(parameters, model.factors)
        impulse = np.concatenate([ma, np.zeros(len(mean))])[: len(mean)]
        response = divided(impulse, np.convolve(ar, model.difference))
        spread = variances[length : length + 1] * np.cumsum(response**2)
        spread += (new * (covariance @ new)).sum(0)
        errors, variances = self.unit * errors[:length], variances[:length]
        weights = recent * model.used[:length] * np.minimum(ENSEMBLE.uninformed / variances, 1) ** 2
        sigma = math.sqrt(math.pi / 2) * np.average(np.abs(errors) / np.sqrt(variances), 0, weights)
        errors[~model.used[:length]] = np.nan
        record = Record(errors, variances, self.member.transform)
        mean = self.centre + self.expected[length:] + self.unit * mean
        return record, mean, sigma * np.sqrt(spread)


def _waves(steps: np.ndarray, periods: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """``[step, wave]``: sines and cosines of equal power, and how many of each fill its period."""
    pairs = [(k, s) for s in periods for k in range(1, min(s // 2, ENSEMBLE.most_waves) + 1)]
    orders, lengths = np.array(pairs, dtype=float).reshape(-1, 2).T
    angles, paired = math.tau * steps[:, None] * orders / lengths, 2 * orders < lengths
    cosines = np.cos(angles) * np.where(paired, 1, math.sqrt(0.5))
    return np.hstack([cosines, np.sin(angles[:, paired])]), np.append(orders, orders[paired])
