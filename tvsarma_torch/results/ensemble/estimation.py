"""One member on one series: its fit, its one-step errors and its forecast.

With g the member's transform and u an ARIMA process whose errors have the sd σ,

    g(y) = X β + u,    β ~ N(0, σ² diag(prior sds)²).

β and σ are integrated out, and the few other parameters are set to their posterior mode.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ...inputs.transforms import transformed
from ...static.arima import compiled, differenced, divided, factor_table, minimised, polynomials
from ...static.filter import regress, run_filter
from .members import Member

_MOST_WAVES = 12  # of one period
# Prior sds over σ: of the mean and a regressor that varies by one, and of a shock.
_VAGUE, SHOCK_SD = 100.0, 10.0
_LARGEST_WAVE = 7.0  # the log of a prior sd, past which the recursion would lose its precision
# A step whose variance is over this many σ² only tells of an effect that was still unknown.
_UNINFORMED = 100.0
_HALF_LIFE, _SHORTEST_CYCLE = 2, 4  # in cycles, which count as at least this many steps


class History(NamedTuple):
    """``y [step]`` begins and ends with a value. The regressors' steps may go on past it."""

    y: np.ndarray
    exog: np.ndarray
    shocks: np.ndarray


class Filtered(NamedTuple):
    """On the member's scale. The errors are NaN at gaps, and where differencing uses the steps up.

    Attributes:
        errors, variances: of each value's prediction from the earlier ones; the second over σ².
        mean, sd: of the forecast, at each later step of the regressors.
    """

    errors: np.ndarray
    variances: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def recency(length: int, periods: tuple[int, ...]) -> np.ndarray:
    """``[step]``: weights that halve with every few cycles of age."""
    return 0.5 ** (np.arange(length)[::-1] / (_HALF_LIFE * max((_SHORTEST_CYCLE, *periods))))


class MemberFit:
    """A member's regressors for a series, and the series on a scale of about one."""

    def __init__(self, member: Member, series: History) -> None:
        self.member, self.length = member, len(series.y)
        structure, span = member.structure, member.structure.difference_span
        steps = np.arange(len(series.exog))
        z = transformed(torch.from_numpy(series.y), member.transform).numpy()
        times = np.flatnonzero(np.isfinite(z))
        z = np.interp(steps, times, z[times])
        self.centre = z[times].mean()
        self.unit = np.abs(np.diff(z[times])).mean()
        waves, orders = _waves(steps, member.waves)
        exog = series.exog - series.exog[times].mean(0)
        sizes = np.abs(differenced(exog[: self.length], structure)).mean(0)
        varies = sizes > 1e-9 * np.abs(series.exog[: self.length]).max(0)
        groups = [
            (waves, 1.0),
            (np.ones((len(steps), int(not span))), _VAGUE),
            (exog[:, varies] / sizes[varies], _VAGUE),
            (series.shocks[:, : None if member.shocks else 0], SHOCK_SD),
            (steps[:, None][:, : bool(member.drift)] - self.length / 2, member.drift),
        ]
        columns = [own for own, _ in groups]
        self.data = np.column_stack([*columns, (z - self.centre) / self.unit]).T.copy()
        self.seen = np.zeros(len(steps), dtype=bool)
        self.seen[times] = True
        self.used = self.seen & (steps >= span)
        self.difference = np.zeros(span + 1)
        for lag, weight in structure.difference_terms:
            self.difference[lag] = weight
        sds = np.concatenate([np.full(own.shape[1], sd) for own, sd in groups])
        self._model = (self.difference, factor_table(structure), sds, np.log(orders))

    def fit(self) -> np.ndarray:
        """The parameters' posterior mode."""
        means, sds = np.array(self.member.priors).T.copy()
        given = (self.data, self.seen, self.used, *self._model)
        return _mode(means, (given, means, sds), int(self.used.sum()))

    def filtered(self, parameters: np.ndarray, recent: np.ndarray) -> Filtered:
        """σ is ``√(π/2) mean(|e| / √v)``, weighted by ``recent``: a wild spell soon fades from it.

        A forecast's variance is ``σ² (v Σ ψ² + x' C x)``. Here v is the filter's next variance, ψ
        the response to an error, C the covariance of β, and x what is new in the regressors.
        """
        data, length = self.data.copy(), self.length
        errors, variances, effects, covariance = _run(
            parameters, data, self.seen, self.used, *self._model
        )
        new = self.data[:-1, length:] - data[:-1, length:]
        mean = data[-1, length:] + effects @ new
        ar, ma = polynomials(parameters, factor_table(self.member.structure))
        impulse = np.concatenate([ma, np.zeros(len(mean))])[: len(mean)]
        response = divided(impulse, np.convolve(ar, self.difference))
        spread = variances[length : length + 1] * np.cumsum(response**2)
        spread += (new * (covariance @ new)).sum(0)
        errors, variances = self.unit * errors[:length], variances[:length]
        weights = recent * self.used[:length] * np.minimum(_UNINFORMED / variances, 1) ** 2
        sigma = math.sqrt(math.pi / 2) * np.average(np.abs(errors) / np.sqrt(variances), 0, weights)
        errors[~self.used[:length]] = np.nan
        return Filtered(errors, variances, self.centre + self.unit * mean, sigma * np.sqrt(spread))


def _waves(steps: np.ndarray, periods: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """``[step, wave]``: sines and cosines of equal power, and how many of each fill its period."""
    pairs = [(k, s) for s in periods for k in range(1, min(s // 2, _MOST_WAVES) + 1)]
    orders, lengths = np.array(pairs, dtype=float).reshape(-1, 2).T
    angles, paired = math.tau * steps[:, None] * orders / lengths, 2 * orders < lengths
    cosines = np.cos(angles) * np.where(paired, 1, math.sqrt(0.5))
    return np.hstack([cosines, np.sin(angles[:, paired])]), np.append(orders, orders[paired])


@compiled
def _run(
    parameters: np.ndarray,
    data: np.ndarray,
    seen: np.ndarray,
    used: np.ndarray,
    difference: np.ndarray,
    factors: np.ndarray,
    prior_sds: np.ndarray,
    log_orders: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The one-step errors and their variances, and the last β and its covariance."""
    ar, ma = polynomials(parameters, factors)
    errors, variances = run_filter(data, seen, difference, ar, ma)
    sds = prior_sds.copy()
    for j in range(len(log_orders)):
        sds[j] = math.exp(min(parameters[-2] - parameters[-1] * log_orders[j], _LARGEST_WAVE))
    effects, covariance = regress(errors, variances, used, sds)
    return errors[-1], variances, effects, covariance


@compiled
def _residuals(parameters: np.ndarray, problem: tuple[Any, ...]) -> np.ndarray:
    """A vector r for which ``-n log |r|`` is the log posterior, up to a constant.

    The likelihood's part is ``e / √v``, times the geometric mean of √v. A prior adds its z score at
    the size of one of those, which makes it a Student law with about n degrees of freedom.
    """
    given, means, sds = problem
    errors, variances, _, _ = _run(parameters, *given)
    used, length = given[2], len(errors)
    result, log_total, squares, count = np.zeros(length + len(parameters)), 0.0, 0.0, 0
    for t in range(length):
        if used[t]:
            result[t] = errors[t] / math.sqrt(variances[t])
            log_total += math.log(variances[t])
            squares, count = squares + result[t] ** 2, count + 1
    for j in range(len(parameters)):
        result[length + j] = (parameters[j] - means[j]) / sds[j] * math.sqrt(squares / count)
    factor = math.exp(log_total / (2 * count))
    for t in range(len(result)):
        result[t] *= factor
    return result


@compiled
def _mode(start: np.ndarray, problem: tuple[Any, ...], count: int) -> np.ndarray:
    return minimised(_residuals, problem, start, count)[0]
