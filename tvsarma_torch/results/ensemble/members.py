"""Which static models a pool has, and the record of a fitted pool.

Each member is a regression with ARIMA errors. They differ in what they take to last: the level,
the trend, the season, the scale and the shocks. Their errors then differ too, and partly cancel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...inputs.transforms import WORDS
from ...ops.structure import Structure
from ...ops.waves import seasons_of
from ...static.forms import Form

Prior = tuple[float, float]  # a normal's mean and sd


@dataclass(frozen=True)
class Member:
    """One static model.

    Attributes:
        priors: of each coefficient's angle (see `static.arima.polynomials`), in the structure's
            order, and then of the waves' size and decay.
        waves: the periods that get a fixed pattern, made of sines and cosines.
        drift: the prior sd of a linear trend's slope, over σ.
        shocks: whether the fit's shocks are among its regressors.
        seasons: for frequent data, the periods of a pattern that is estimated beforehand.
    """

    structure: Structure
    priors: tuple[Prior, ...]
    transform: str | None
    waves: tuple[int, ...] = ()
    drift: float = 0.0
    shocks: bool = False
    seasons: tuple[float, ...] = ()

    def suited_to(self, y: np.ndarray, shocks: bool) -> Member:
        """With square roots for logs if ``y`` has a zero, and with neither if it is negative."""
        least, transform = np.nanmin(y), self.transform
        if least <= 0 and transform:
            transform = "sqrt" if least == 0 else None
        return replace(self, transform=transform, shocks=self.shocks and shocks)

    def __str__(self) -> str:
        parts: dict[str, object] = {
            "a drift": self.drift,
            "a fixed season": self.waves,
            "the shocks": self.shocks,
        }
        patterns = [
            own.period
            for own in seasons_of(self.seasons, self.structure.differenced_periods)
            if own.harmonics
        ]
        parts = {
            "a pattern of period " + " and ".join(f"{p:.5g}" for p in patterns): patterns
        } | parts
        used = ", ".join(words for words, present in parts.items() if present)
        listed = " and ".join(used.rsplit(", ", 1))
        return model_name(self.structure, self.transform) + f", with {listed}" * bool(used)


@dataclass(frozen=True)
class Pool:
    """The members that were fitted to each series of a panel.

    Attributes:
        periods: the seasonal periods for which the members were chosen.
        weights: ``[series, 1 + member]``, with the sampled model first. A row sums to one.
        parameters: ``[series, member, parameter]``, in the order of the priors; padded with NaN.
    """

    periods: tuple[int, ...]
    members: tuple[Member, ...]
    weights: Tensor
    parameters: Tensor

    def rows(self) -> list[int]:
        """The series whose forecasts are pooled."""
        return self.weights[:, 1:].any(1).nonzero()[:, 0].tolist()

    def select(self, row: int) -> Pool:
        weights, parameters = (x[row : row + 1].clone() for x in (self.weights, self.parameters))
        return replace(self, weights=weights, parameters=parameters)


def model_name(structure: Structure, transform: str | None) -> str:
    name = "ARIMA({},{},{})".format(*structure.order)
    name += "".join("({},{},{})[{}]".format(*season) for season in structure.seasonal_order)
    return name + (f" of the {WORDS[transform]}" if transform else "")


def form_members(forms: tuple[Form, ...], transform: str | None) -> tuple[Member, ...]:
    """For frequent data, whose many values leave the coefficients' priors little to do."""
    means = {"ar": 0.3, "ma": -0.5}
    priors = [
        tuple((means[f.kind], 1.0) for f in form.structure.factors for _ in range(f.order))
        for form in forms
    ]
    pairs = zip(forms, priors, strict=True)
    return tuple(
        Member(form.structure, own, transform, shocks=True, seasons=form.seasons)
        for form, own in pairs
    )


def members_for(periods: tuple[int, ...]) -> tuple[Member, ...]:
    """The members for those periods, shortest first, each on the scale that it prefers.

    They and their priors were tuned under ``experiments.competitions --training``.
    """
    persistent, weak_ma, slow_season, echo = (0.9, 0.5), (-0.3, 0.5), (-0.9, 0.4), (0.2, 0.3)
    wave_size, wave_decay, free_drift, doubted_drift = (-0.5, 1.5), (0.7, 0.5), 0.4, 0.13
    shorter = len(periods[:-1])
    seasons = [(1, 0, 0, s) for s in periods[:-1]] + [(0, 1, 1, s) for s in periods[-1:]]
    priors = (persistent, *[echo] * shorter, weak_ma, *[slow_season] * bool(periods))
    seasonal = Member(Structure.from_orders((1, 0, 1), seasons), priors, None, drift=free_drift)
    members = (
        seasonal,
        replace(seasonal, transform="sqrt", shocks=True),
        replace(seasonal, transform="log"),
    )

    def waved(structure: Structure, transform: str | None, *priors: Prior) -> Member:
        waves = (wave_size, wave_decay) if periods else ()
        return Member(structure, priors + waves, transform, periods)

    echoing = Structure.from_orders((1, 1, 1), [(1, 0, 0, s) for s in periods])
    level = waved(echoing, "log", (0.2, 0.5), *[echo] * len(periods), (-0.5, 0.7))
    changes = waved(Structure((3, 1, 0)), None, (-0.2, 0.5), (0.0, 0.25), (0.0, 0.25))
    damped_trend = waved(Structure((1, 1, 2)), "log", (1.1, 0.25), (-1.0, 0.7), (0.3, 0.7))
    return (
        *members,
        replace(level, drift=doubted_drift),
        replace(changes, drift=free_drift),
        replace(damped_trend, shocks=True),
        waved(Structure((1, 0, 1)), "log", persistent, weak_ma),
    )
