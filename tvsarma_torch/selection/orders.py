"""Choose the orders by the AICc of static fits, passing over roots that cancel."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np
import torch

from ..ops.structure import Structure
from ..results.posterior.changes import CANCELLING_DISTANCE, root_distance
from ..static.arima import differenced, tamed
from ..static.regression import design, fit_regression, relative_scale
from ..static.shocks import found_columns
from .differencing import can_difference
from .sample import Sample, has_noise, tie_share
from .search import Candidate, scored, stepwise
from .tuning import CHOICE


def pilot_model(periods: tuple[int, ...], differences: list[int]) -> Structure:
    """A model that suits most series. It judges the calendar and finds shocks for the search."""
    pairs = zip((1, *periods), differences, strict=True)
    orders = tuple((int(not d and period <= CHOICE.long_period), 1) for period, d in pairs)
    return Candidate(orders, False).structure(periods, differences)


def without_shocks(sample: Sample, pilot: Structure) -> Sample:
    """Each series less its shocks, which would otherwise decide the differences and the orders."""
    if not sample.allows(pilot):
        return sample
    mean, cleaned, shifts = not pilot.difference_span, [], []
    for y, exog in zip(sample.values, sample.exog, strict=True):
        shocks, w = found_columns(y, exog, pilot, mean), differenced(y, pilot)
        columns = design(np.column_stack([shocks, exog]), pilot, mean)
        found = fit_regression(w, columns, pilot) if shocks.shape[1] else None
        cleaned.append(y if found is None else y - shocks @ found[0].effects[: shocks.shape[1]])
        shifts.append(np.sort(shocks[:, (shocks.sum(0) > 1) & (shocks[-1] == 1)].argmax(0)))
    return replace(sample, values=cleaned, shifts=tuple(shifts))


class _Search:
    """Static fits of a sample at one differencing. Criteria are means over its series."""

    def __init__(self, sample: Sample, periods: tuple[int, ...], differences: list[int]) -> None:
        self.sample, self.periods, self.differences = sample, periods, differences
        self.means = [(True,), (True, False), (False,)][min(sum(differences), 2)]
        self.plain = Candidate(((0, 0),) * len(differences), self.means[0])
        self.errors = [tamed(w) for w in sample.errors(self.structure(self.plain)) if has_noise(w)]
        room = sample.allows(pilot := pilot_model(periods, differences))
        self.scales = [
            relative_scale(w, pilot) if room and tie_share(w) < CHOICE.many_ties else 1.0
            for w in self.errors
        ]
        ar, ma = CHOICE.seasonal_limits
        self.limits = [CHOICE.regular_limits] + [
            (0 if d and period > CHOICE.long_period else ar, ma)
            for period, d in zip(periods, differences[1:], strict=True)
        ]
        self.fitted, self.cancels = cache(self._fit), cache(self._cancels)

    def structure(self, candidate: Candidate) -> Structure:
        return candidate.structure(self.periods, self.differences)

    def _fit(self, candidate: Candidate) -> tuple[float, torch.Tensor]:
        """The AICc, and the coefficients ``[series, coefficient]``."""
        structure = self.structure(candidate)
        if not self.errors or not self.sample.allows(structure):
            return math.inf, torch.zeros(1, structure.size, device="cpu")
        pairs = zip(self.errors, self.scales, strict=True)
        scores = [scored(w, structure, candidate.mean, scale) for w, scale in pairs]
        values, fits = zip(*scores, strict=True)
        return float(np.mean(values)), torch.from_numpy(np.array(fits))

    def aicc(self, candidate: Candidate) -> float:
        return self.fitted(candidate)[0]

    def _cancels(self, candidate: Candidate) -> bool:
        """Whether roots are near, or a regular MA root and a seasonal AR's are both near one."""
        if not all(map(any, zip(*candidate.orders, strict=True))):  # no AR part, or no MA
            return False
        coefficients, structure = self.fitted(candidate)[1], self.structure(candidate)
        near = root_distance(coefficients, structure) < CHOICE.cancelling * CANCELLING_DISTANCE
        sums = {(f.kind, f.period): coefficients[:, f.columns].sum(1) for f in structure.factors}
        for period in self.periods:
            if {("ma", 1), ("ar", period)} <= set(sums):
                drifts = sums["ar", period] >= CHOICE.near_unit
                near |= drifts & (-sums["ma", 1] >= CHOICE.nearer_unit)
        return bool(near.double().mean() > CHOICE.few_series)

    def ranked(self, means: tuple[bool, ...]) -> dict[Candidate, float]:
        """The candidates tried whose roots do not cancel, best first."""
        tried = stepwise(
            lambda c: math.inf if self.cancels(c) else self.aicc(c), self.limits, means
        )
        return {candidate: value for candidate, value in tried.items() if value < math.inf}

    def wants_difference(self) -> int | None:
        """The place among the differences of one that cancelling roots are standing in for.

        An AR root near one that an MA root nearly cancels is a level or a season that drifts.
        Beside a seasonal MA, a root still nearer is taken for that in any case: the static fit may
        keep the two apart, but a small change in the coefficients brings them together.
        """
        best, value = next(iter(stepwise(self.aicc, self.limits, self.means).items()))
        if sum(self.differences) >= 2 or value == math.inf:
            return None
        taken = list(compress(self.periods, self.differences[1:]))
        coefficients, sums = self.fitted(best)[1].numpy(), {}
        for factor in self.structure(best).factors:
            place = (1, *self.periods).index(factor.period)
            covered = any(s % factor.period == 0 for s in taken) if place else self.differences[0]
            free, without = factor.kind == "ar" and not covered, best.with_orders(place, 0, 0)
            if free and self.aicc(without) > value + CHOICE.clear_gain:
                sums[place] = np.median(coefficients[:, factor.columns].sum(1))
        if sums.get(0, 0) > 0:
            sums[0] **= max((CHOICE.usual_period, *self.periods)) / CHOICE.usual_period
        near = [place for place in sums if sums[place] >= CHOICE.nearer_unit]
        if near and any(q for _, q in best.orders[1:]):
            return max(near)
        if value >= min(self.ranked(self.means).values(), default=math.inf) - CHOICE.near_tie:
            return None
        near = [place for place in sums if sums[place] >= CHOICE.near_unit]
        return max(near, key=sums.__getitem__, default=None)

    def label(self, candidate: Candidate) -> str:
        pairs = zip(candidate.orders, self.differences, strict=True)
        first, *rows = (f"({p},{d},{q})" for (p, q), d in pairs)
        name = first + "".join(f"{row}[{s}]" for row, s in zip(rows, self.periods, strict=True))
        return name + (" with drift" if candidate.mean and any(self.differences) else "")


def _price(candidate: Candidate) -> float:
    p, q = candidate.orders[0]
    return CHOICE.near_tie * sum(map(sum, candidate.orders)) + CHOICE.mixed_gain * (p * q > 1)


def choose_orders(
    cleaned: Callable[[Structure], Sample],
    periods: tuple[int, ...],
    differences: list[int],
    reasons: list[str],
    limits: list[tuple[int, int]] | None = None,
) -> tuple[Structure, bool]:
    """The structure, and whether it has a mean.

    Args:
        cleaned: gives the sample less the shocks that a pilot model finds.
        limits: the most AR and MA terms at each period, for differences that are settled.
    """
    sample = cleaned(pilot_model(periods, differences))
    search = _Search(sample, periods, differences)
    search.limits = limits or search.limits
    if not limits and (place := search.wants_difference()) is not None:
        more = [d + (k == place) for k, d in enumerate(differences)]
        if can_difference(sample, periods, more):
            reasons.append(
                f"The best model's AR part at period {(1, *periods)[place]} is nearly a "
                "difference, and an MA root can cancel it: it is taken after all."
            )
            return choose_orders(cleaned, periods, more, reasons)
    if not (ranked := search.ranked(search.means)):
        reasons.append("There is too little variation to compare orders.")
        return search.structure(search.plain), search.plain.mean
    best = next(iter(ranked))
    if best.mean and any(differences):
        gain = search.aicc(best._replace(mean=False)) - ranked[best]
        if gain < (least := CHOICE.drift_gain):
            reasons.append(f"No drift: it gains {gain:.1f} in AICc, and needs {least:g}.")
            ranked = search.ranked((False,))
            best = next(iter(ranked))
    chosen = min((c for c in ranked if c.mean == best.mean), key=lambda c: ranked[c] + _price(c))
    told = f"Of {len(ranked)} static models whose roots do not cancel, {search.label(best)} has "
    told += "the lowest AICc"
    if chosen != best:
        behind = ranked[chosen] - ranked[best]
        told += f". {search.label(chosen)} is simpler and only {behind:.1f} behind, so it is taken"
    elif others := list(ranked)[1:3]:
        beaten = (f"{search.label(c)} by {ranked[c] - ranked[best]:.1f}" for c in others)
        told += f"; it beats {', '.join(beaten)}"
    reasons.append(f"{told}.")
    return search.structure(chosen), chosen.mean
