"""Find one series' most probable episodes, by climbing the score of `episodes`.

Each round adds episodes where |t| is largest for as long as that raises the score, and then reads
each one afresh: as another kind, or as one spell or change of season with those that follow it.
"""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..ops.structure import Structure
from .arima import differenced, of_unit_size, quantile
from .episodes import EpisodeFit, Searched, fit_episodes, kind_prior
from .readings import Odds, many_pulses, readings, runs, strongest
from .regression import design
from .shock_kinds import PULSE, SEASON, TAILS, Episode, Shock, shock_columns
from .tuning import SEARCH

# A gap gets a pulse of its own, which is exact, while positions × gaps² is under this. Past it the
# filter takes a missing difference to equal its prediction.
_GAP_WORK = 2e6
_LEAST_CHANCE = 1e-3


class Found(NamedTuple):
    """A series' shocks, in order of time.

    Attributes:
        chances: of the kinds that the last shock may be, if the data end too soon to tell.
        excess: at the position of each gross value, how far it is above `without_gross`.
        full: whether the limit on their number left some out.
    """

    shocks: list[Shock]
    chances: dict[int, float] = {}  # noqa: RUF012
    excess: dict[int, float] = {}  # noqa: RUF012
    full: bool = False


def gross_values(y: np.ndarray) -> list[int]:
    """The positions of up to a fifth of the values, if they lie far beyond all the others.

    Such as a code for a missing value. Beside it, the others would be lost to rounding.
    """
    seen = np.sort(y[np.isfinite(y)])
    distances = np.abs(y / 2 - seen[len(seen) // 2] / 2)
    outer = np.sort(distances[np.isfinite(y)])[len(seen) * 4 // 5 :]
    leaps = outer[:-1][(outer[:-1] > 0) & (outer[1:] / SEARCH.gross > outer[:-1])]
    return np.flatnonzero(distances > leaps.min(initial=np.inf)).tolist()


def without_gross(y: np.ndarray, gross: list[int] | None = None) -> np.ndarray:
    """With the latest sound value, or else the first, in the place of each gross one."""
    gross = gross_values(y) if gross is None else gross
    sound, result = np.setdiff1d(np.flatnonzero(np.isfinite(y)), gross), y.copy()
    result[gross] = y[sound[(np.searchsorted(sound, gross) - 1).clip(min=0)]]
    return result


def gaps_as_pulses(y: np.ndarray, exog: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The series with its gaps filled and the regressors with a pulse at each, if they are few."""
    gaps, seen = np.flatnonzero(np.isnan(y)), np.flatnonzero(np.isfinite(y))
    if not 0 < len(gaps) <= min(len(y) / 4, np.sqrt(_GAP_WORK / len(y))):
        return y, exog
    positions = np.arange(len(y))
    return np.interp(positions, seen, y[seen]), np.column_stack([exog, positions[:, None] == gaps])


def find_shocks(
    y: np.ndarray,
    exog: np.ndarray,
    structure: Structure,
    mean: bool,
    room: int,
    seasons: tuple[float, ...] = (),
) -> Found:
    """At most ``room`` shocks of ``y [position]``. NaN is a gap.

    ``seasons`` are the periods of a pattern that has been taken off y.
    """
    room, every = min(max(room, 0), SEARCH.most_shocks), gross_values(y)
    gross = every[:room]
    excess = dict(zip(gross, (y - without_gross(y, gross))[gross].tolist(), strict=True))
    y, pulses = y.copy(), [(position, PULSE) for position in gross]
    if len(every) > room:
        return Found(pulses, excess=excess, full=True)
    y[gross] = np.nan
    y = of_unit_size(y)
    w = differenced(y, structure)
    seen = w[np.isfinite(w)]
    room = min(room - len(gross), len(seen) // 3)
    # Where most values are the same, any other would pass for a shock.
    if room < 1 or len(seen) < 10 or 2 * np.count_nonzero(seen == np.median(seen)) > len(seen):
        return Found(pulses, excess=excess)
    filled, exog = gaps_as_pulses(y, exog)
    w = differenced(filled, structure) - np.median(seen) * mean
    periods = [*seasons, *(season[3] for season in structure.seasonal_order)]
    period = max((int(own) for own in periods if own == int(own)), default=0)
    series = Searched(w, design(exog, structure, mean), np.isfinite(y), structure, period)
    if (first := fit_episodes(series, [], None)) is None:
        return Found(pulses, excess=excess)
    usual, most = SEARCH.most_episodes
    search = _Search(first, min(len(seen) // 10, max(usual, len(seen) // 200), most), room)
    for _ in range(SEARCH.rounds):
        search.add()
        if not search.read_again():
            break
    found = search.fit.shocks
    shocks = sorted(found + pulses)
    chances = _chances(search.fit) if found and shocks[-1] == found[-1] else {}
    return Found(shocks, chances, excess, search.limited)


def found_columns(y: np.ndarray, exog: np.ndarray, structure: Structure, mean: bool) -> np.ndarray:
    """``[position, shock]``: what `find_shocks` finds, less the changes of season.

    Those are left for a model's seasonal terms, without which they would not be found again.
    """
    shocks = find_shocks(y, exog, structure, mean, len(y)).shocks
    return shock_columns([shock for shock in shocks if shock[1] < SEASON], len(y))


class _Search:
    """The best fit so far, with at most ``most`` episodes of ``room`` shocks in all."""

    def __init__(self, fit: EpisodeFit, most: int, room: int) -> None:
        self.most, self.room = most, room
        self.full = self.limited = False  # whether the limits refused one shock, and any rival
        self.allowed = fit.series.seen.copy()
        self.read: set[tuple[Episode, ...]] = set()
        self._settle(fit)

    def _settle(self, fit: EpisodeFit) -> None:
        """Fit again under its own scale, so that no rival gains by that alone."""
        self.fit = fit_episodes(fit.series, fit.episodes, fit) or fit

    @property
    def _calm(self) -> np.ndarray:
        """The scale less its turbulent spells, which a shock and its echo can look like."""
        return self.fit.scale.clip(max=quantile(self.fit.scale, 0.5))

    def add(self) -> None:
        for calm in (False, True):
            refusals = 0
            while refusals < SEARCH.most_refusals and not self.full:
                scale = self._calm if calm else self.fit.scale
                position, promise = strongest(self.fit, scale, self.allowed)
                if promise < -SEARCH.lenience:
                    break
                odds = readings(self.fit, self.fit.without([], self._calm), self._calm, position)
                # A spell would win by taking in other shocks, which are yet to be found.
                rivals = sorted(_finalists(odds), key=_is_spell)
                if any(self._try([[e] for e in own]) for _, own in groupby(rivals, _is_spell)):
                    self.allowed[position] = False
                else:
                    self.allowed[max(position - 1, 0) : position + 2] = False
                    refusals += 1
        # Many wild values pass for turbulence until they are all fitted.
        if refusals and (spare := self.most - len(self.fit.episodes)) > 1:
            pulses = many_pulses(self.fit, self._calm, spare)
            self._try([pulses] if len(pulses) > 1 else [])

    def read_again(self) -> bool:
        """Whether any episode changed."""
        before, period = self.fit.episodes, self.fit.series.period
        for episode in before:
            onset, calm = episode.positions[0], self._calm
            later = [
                other
                for other in self.fit.episodes
                if (gap := other.positions[0] - onset) > 0
                and (gap < SEARCH.longest_spell or (period and gap % period == 0))
            ]
            if episode not in self.fit.episodes or (episode, *later) in self.read:
                continue
            self.read.add((episode, *later))
            rivals = [self._pieces(episode)] if _is_spell(episode) else []
            if later:
                odds = readings(self.fit, self.fit.without([episode, *later], calm), calm, onset)
                rivals += [[e] for e in odds if odds[e] > 0 and any(_covers(e, o) for o in later)]
            odds = readings(self.fit, self.fit.without([episode], calm), calm, onset)
            rivals += [
                [own] for own in _finalists(odds, odds.get(episode, 0)) if [own] not in rivals
            ]
            self._try([own for own in rivals if own != [episode]], episode)
        return self.fit.episodes != before

    def _pieces(self, spell: Episode) -> list[Episode]:
        """A spell less its stretches of ordinary values."""
        first = self.fit.series.fixed.shape[1] + self.fit.shocks.index(spell.shocks[0])
        sizes, covariance = self.fit.estimate[:2]
        clear = (sizes**2 > SEARCH.clear**2 * np.diag(covariance))[first:]
        places = np.array(spell.positions)[clear[: len(spell.positions)]]
        pieces = np.split(places, np.flatnonzero(np.diff(places) > SEARCH.reach) + 1)
        return [
            Episode(
                tuple(place for place in spell.positions if own[0] <= place <= own[-1]),
                spell.kind if own[-1] == spell.positions[-1] else PULSE,
            )
            for own in pieces
            if len(own)
        ]

    def _try(self, rivals: list[list[Episode]], replaced: Episode | None = None) -> bool:
        """Fit each rival in full, in the place of those that it covers, and keep the best."""
        best, others = self.fit, [own for own in self.fit.episodes if own != replaced]
        for rival in rivals:
            kept = [own for own in others if not any(_covers(new, own) for new in rival)]
            fit = _pruned(
                fit_episodes(self.fit.series, _joined(kept + rival, self.fit.series.seen), self.fit)
            )
            if fit and fit.score > best.score and fit.episodes != self.fit.episodes:
                if len(fit.episodes) <= self.most and len(fit.shocks) <= self.room:
                    best = fit
                elif replaced is None:
                    self.limited, self.full = True, self.full or not _is_spell(rival[0])
        if best is self.fit:
            return False
        before, self.fit = self.fit, best
        if np.abs(np.log(best.scale / before.scale)).max() > SEARCH.rescaled:
            self._settle(best)
        return True


def _is_spell(episode: Episode) -> bool:
    return len(episode.positions) > 1 and episode.kind < SEASON


def _covers(episode: Episode, other: Episode) -> bool:
    """Whether the two overlap, or the other lies where this change of season acts."""
    if episode.kind > SEASON and other.kind in (PULSE, episode.kind):
        gap = other.positions[0] - episode.positions[0]
        if gap >= 0 and gap % (episode.kind - SEASON) == 0 and len(other.positions) == 1:
            return True
    mine, theirs = (
        set(own.positions if own.kind > SEASON else range(own.positions[0], own.positions[-1] + 1))
        for own in (episode, other)
    )
    return bool(mine & theirs)


def _joined(episodes: list[Episode], seen: np.ndarray) -> list[Episode]:
    """Episodes that follow one another closely are one spell, unless they are lone pulses."""
    result: list[Episode] = []
    for episode in sorted(own for own in episodes if own.kind < SEASON):
        if result and episode.positions[0] - result[-1].positions[-1] <= SEARCH.reach:
            first, last = result[-1].positions[0], episode.positions[-1]
            if any(kind != PULSE for _, kind in result[-1].shocks + episode.shocks):
                places = first + np.flatnonzero(seen[first : last + 1])
                result[-1] = Episode(tuple(places.tolist()), episode.kind)
                continue
        result.append(episode)
    return result + [own for own in episodes if own.kind > SEASON]


def _finalists(odds: Odds, held: float = 0) -> list[Episode]:
    """Those near the best. A spell can lead by taking in turbulence, so the others' best stays."""
    lone = max((value for own, value in odds.items() if len(own.positions) == 1), default=0)
    least = max(max(lone, held) - SEARCH.margin, -SEARCH.lenience)
    return [own for own, value in odds.items() if value > least]


def _pruned(fit: EpisodeFit | None) -> EpisodeFit | None:
    """Without the episodes that no longer earn their place."""
    while fit and fit.episodes and min(odds := fit.log_odds()) < 0:
        weakest = fit.episodes[odds.index(min(odds))]
        smaller = fit_episodes(fit.series, [e for e in fit.episodes if e != weakest], fit)
        if smaller is None or smaller.score < fit.score:
            break
        fit = smaller
    return fit


def _chances(fit: EpisodeFit) -> dict[int, float]:
    """The posterior of the last shock's kind. The series' other episodes inform its prior."""
    *others, episode = fit.episodes
    series, last = fit.series, episode.positions[-1]
    age = len(series.seen) - 1 - last
    if episode.kind > SEASON:  # by the rule of succession
        stops = 1 / ((age + last - episode.positions[0]) // series.period + 3)
        return {episode.kind: 1 - stops, PULSE: stops} if age < 3 * series.period else {}
    if age >= SEARCH.open_age:
        return {}
    base = fit.without([episode], fit.scale)
    odds = runs(fit, base, fit.scale, np.array(episode.positions), 1)[0, -1]
    weights = dict(zip(TAILS, np.exp(odds - odds.max()).tolist(), strict=True))
    if age < series.period and len(episode.positions) == 1:  # it has had no chance to recur
        weights[SEASON + series.period] = weights[PULSE] * SEARCH.season / SEARCH.pulse
    for kind in weights:
        weights[kind] *= 1 + sum(e.kind == kind for e in others) / (2 * kind_prior(kind))
    least = _LEAST_CHANCE * sum(weights.values())
    weights = {kind: weight for kind, weight in weights.items() if weight > least}
    return {kind: weight / sum(weights.values()) for kind, weight in weights.items()}
