"""Stretches of a panel's series, as a data set for a ``DataLoader``."""

import math

from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset

from ..ops.checks import check_count, check_tensor


class Windows(Dataset[dict[str, Tensor]]):
    """Windows of one length, each a dict that `ForecastNetwork` takes once it is collated.

    An item holds ``y [time]``, NaN at gaps and before the series starts, ``exog [time, column]``,
    and ``scored [time]``, which is true at the values that count in the loss.

    A series is tiled backward from its last scored value. Each tile comes ``shifts`` times, each
    ending one time earlier, so that every time is in turn the origin of a forecast.

    Args:
        y: ``[series, time]``, scaled so that its errors are near 1.
        exog: ``[series, time, column]``, known ahead and finite. By default there is none.
        scored: ``[series, time]``. By default every observed value.
    """

    def __init__(
        self,
        y: Tensor,
        length: int,
        *,
        exog: Tensor | None = None,
        scored: Tensor | None = None,
        shifts: int = 1,
    ) -> None:
        check_tensor("y", y, "series", "time")
        check_count("length", length)
        check_count("shifts", shifts)
        exog = y.new_zeros(*y.shape, 0) if exog is None else exog
        check_tensor("exog", exog, *y.shape, "column", like=y)
        self.y, self.exog, self.length = y, exog, length
        self.scored = ~y.isnan() if scored is None else scored & ~y.isnan()
        self._items: list[tuple[int, int]] = []
        for row, own in enumerate(self.scored):
            if len(times := own.nonzero()):
                first, last = int(times[0]), int(times[-1])
                # Tiles overlap by half, since a window's first values only start its filter.
                ends = range(last + 1, min(first + length // 2, last), -((length + 1) // 2))
                stops = (end - shift for end in ends for shift in range(shifts))
                self._items += [(row, stop) for stop in stops if stop > first]

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, item: int) -> dict[str, Tensor]:
        return self.window(*self._items[item])

    def window(self, row: int, stop: int) -> dict[str, Tensor]:
        """The window of a series that ends just before the time ``stop``."""
        at, early = (row, slice(max(stop - self.length, 0), stop)), max(self.length - stop, 0)
        return {
            "y": pad(self.y[at], (early, 0), value=math.nan),
            "exog": pad(self.exog[at], (0, 0, early, 0)),
            "scored": pad(self.scored[at], (early, 0)),
        }

    def __repr__(self) -> str:
        return f"Windows({len(self):,} of {self.length:,} times, from {len(self.y):,} series)"
