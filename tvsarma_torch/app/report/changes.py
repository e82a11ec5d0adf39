"""When each coefficient changed, read off its median path and the probability of change."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...results.posterior.changes import CHANGE_AMOUNT, CHANGE_WINDOW


@dataclass(frozen=True)
class Change:
    """A rise or fall of a median path by more than `CHANGE_AMOUNT`.

    Attributes:
        start, end: the positions between which the middle four fifths of the move took place.
        probability: the highest probability, during the move, of a change of that amount within
            `CHANGE_WINDOW` steps.
        kind: ``"uncertain"`` unless the medians before and after each lie outside the other's 95%
            band (one is enough where that probability is a half or more). Otherwise ``"abrupt"``
            with such a probability and within two windows, or else ``"gradual"``.
    """

    parameter: str
    kind: str
    start: int
    end: int
    before: float
    after: float
    probability: float

    @property
    def size(self) -> float:
        return abs(self.after - self.before)


def _legs(path: np.ndarray) -> Iterator[tuple[int, int]]:
    """The stretches between turning points, ignoring reversals within `CHANGE_AMOUNT`."""
    values = path.tolist()
    low = high = turn = direction = 0
    for t, value in enumerate(values):
        low, high = t if value < values[low] else low, t if value > values[high] else high
        if direction <= 0 and value - values[low] > CHANGE_AMOUNT:
            if direction:
                yield turn, low
            turn, high, direction = low, t, 1
        elif direction >= 0 and values[high] - value > CHANGE_AMOUNT:
            if direction:
                yield turn, high
            turn, low, direction = high, t, -1
    if direction:
        yield turn, high if direction > 0 else low


def find_changes(name: str, bands: np.ndarray, probability: np.ndarray) -> list[Change]:
    """The changes in ``bands`` ``[3, time]`` (median, low, high), which may have NaN padding."""
    inside = np.flatnonzero(np.isfinite(bands[0]))
    if not len(inside):
        return []
    median, low, high = bands
    found = []
    for leg in _legs(median[inside]):
        first, last = (int(inside[end]) for end in leg)
        before, after = float(median[first]), float(median[last])
        progress = (median[first : last + 1] - before) / (after - before)
        done = int((progress >= 0.9).argmax())
        start, end = first + int(np.flatnonzero(progress[:done] <= 0.1)[-1]), first + done
        peak = float(np.nanmax(probability[start + 1 : end + CHANGE_WINDOW // 2 + 1]))
        outside = [not low[first] <= after <= high[first], not low[last] <= before <= high[last]]
        kind = "abrupt" if peak >= 0.5 and end - start <= 2 * CHANGE_WINDOW else "gradual"
        if not (any(outside) if peak >= 0.5 else all(outside)):
            kind = "uncertain"
        found.append(Change(name, kind, start, end, before, after, peak))
    return found
