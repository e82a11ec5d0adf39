"""Which series are sampled together, and whether the fit has room.

The plan depends on the data and the settings alone, never on the threads, the executor or the
machine, so the draws are the same wherever the chunks run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..inputs.memory import format_bytes, machine_memory
from ..inputs.panel import Panel
from ..inputs.settings import Settings
from ..posterior.summaries import SKETCH_DRAWS
from ..samplers import Spec
from .chunk import ORIGIN_DRAWS

# The most lanes, lanes × times, and bytes (when no budget is given) in one chunk.
CPU_CHUNK = (256, 130_000, 2 * 10**9)
GPU_CHUNK = (8_192, 4_000_000, 8 * 10**9)
# Raised when the estimates change, since a checkpoint resumes in the chunks that it began with.
PLAN = 2
_STATISTICS_BYTES = 40 * 10**6
_MACHINE_SHARE = 0.8


def torch_sweep_bytes(spec: Spec, length: int, columns: int, itemsize: int) -> int:
    """A bound on what a sweep of the torch back end holds at once, for each lane and time.

    ``columns`` counts the gaps and regressors. The factors are measured peaks, rounded up: after a
    change to a sweep, run ``python -m experiments.memory``, and raise `PLAN` if they change.
    """
    structure, paths = spec.structure, max(1, spec.path_count)
    scans = paths**2 * math.ceil(math.log2(length))
    unknowns = structure.ar_span + structure.ma_span + columns
    lags = max(len(structure.ar_lags), len(structure.ma_lags))
    double = 4800 * paths + 16 * scans + (96 + 16 * lags) * unknowns + 80 * structure.ma_span
    return double if itemsize == 8 else double * 3 // 4


@dataclass(frozen=True)
class Footprint:
    """Estimates, in bytes, of what a fit keeps and of what a chunk needs while it runs.

    ``moved`` says that the results will be copied from the model's steps to the panel's times.
    """

    spec: Spec
    settings: Settings
    panel: Panel
    gaps: int
    moved: bool = False
    version: int = PLAN

    def _draws(self, length: int) -> int:
        """One series' draws."""
        spec, settings = self.spec, self.settings
        timed = 0 if len(spec.constant) == spec.structure.size else spec.structure.size
        columns = timed + 1 + (spec.volatility != "constant") + (spec.mean == "varying")
        if settings.keep == "draws":
            columns += timed + (spec.volatility == "dsp")
        numbers = length * columns + 2 * self._origin + self.gaps
        return settings.chains * settings.draws * numbers * settings.dtype.itemsize

    @property
    def _regressors(self) -> int:
        return len(self.panel.exog_names) + self.panel.shock_slots

    @property
    def _origin(self) -> int:
        structure = self.spec.structure
        lags = structure.ar_span + structure.ma_span + structure.difference_span
        return lags + self._regressors + 6 * self.spec.path_count + 8

    @property
    def kept(self) -> int:
        settings, length, size = self.settings, len(self.panel.index), self.spec.structure.size
        item = settings.dtype.itemsize
        paths = self.spec.path_count
        state = settings.chains * length * (paths**2 + 3 * paths + 3)
        each = length * (3 * size + 9) * item
        if settings.keep == "draws":
            each += self._draws(length) + state * item
        else:
            sketch = SKETCH_DRAWS * (2 * size + 4 * (self.spec.volatility != "constant"))
            origins = min(settings.chains * settings.draws, ORIGIN_DRAWS)
            each += length * (sketch + 4 * size) + 4 * state + origins * self._origin * item
        return len(self.panel.names) * each * (1 + self.moved)

    def _sweep(self, length: int) -> int:
        """What a sweep needs for each lane and time."""
        structure, paths = self.spec.structure, max(1, self.spec.path_count)
        if self.settings.backend != "torch":
            return 400 * paths
        columns = self.gaps + self._regressors
        if self.version == 1:
            scans = paths**2 * math.ceil(math.log2(length))
            return 400 * paths + 40 * (max(structure.ar_span, structure.ma_span) + columns + scans)
        return torch_sweep_bytes(self.spec, length, columns, self.settings.dtype.itemsize)

    def working(self, count: int, length: int) -> int:
        """A chunk of ``count`` series, padded to ``length``."""
        settings, structure = self.settings, self.spec.structure
        need = count * settings.chains * length * self._sweep(length)
        whole = count == len(self.panel.names) and int(self.panel.lengths.min()) == length
        if settings.keep == "summaries" or not whole:  # else the chunk's draws become the fit's
            need += count * self._draws(length)
        column = settings.chains * settings.draws * length * settings.dtype.itemsize
        columns = 2 * max((factor.order for factor in structure.factors), default=0)
        return need + column * min(columns, structure.size) + min(_STATISTICS_BYTES, 20 * column)


def plan_chunks(
    spec: Spec,
    settings: Settings,
    panel: Panel,
    groups: list[list[int]] | None = None,
    moved: bool = False,
    version: int = PLAN,
) -> list[list[int]]:
    """The good series, longest first, in chunks of similar length that fit the budget.

    Series from different ``groups`` never share a chunk. Raises if even one series has no room.
    """
    lengths = panel.lengths.tolist()
    groups = [list(range(len(lengths)))] if groups is None else groups
    groups = [[row for row in rows if row not in panel.faults] for rows in groups]
    good = [row for rows in groups for row in rows]
    footprint = Footprint(spec, settings, panel, int(panel.gap_counts[good].max()), moved, version)
    lanes, lane_times, room = CPU_CHUNK if settings.device_type == "cpu" else GPU_CHUNK
    if settings.memory is not None:
        room = settings.memory - footprint.kept
    chunks: list[list[int]] = []
    for rows in groups:
        for place, row in enumerate(sorted(rows, key=lambda row: -lengths[row])):
            if place:
                count, longest = len(chunks[-1]) + 1, lengths[chunks[-1][0]]
                width = count * settings.chains
                # A narrow chunk is mostly overhead, so more padding pays there.
                similar = lengths[row] >= longest * (0.75 if width > 32 else 0.4)
                narrow = width <= max(4, min(lanes, lane_times // longest))
                if similar and narrow and footprint.working(count, longest) <= room:
                    chunks[-1].append(row)
                    continue
            chunks.append([row])
    working = max(footprint.working(len(rows), lengths[rows[0]]) for rows in chunks)
    _check_room(footprint, working)
    return [sorted(rows) for rows in chunks]


def check_room(spec: Spec, settings: Settings, panel: Panel, moved: bool, version: int) -> None:
    """Raise, at no cost, if the results and the work on one series would not fit."""
    good = [row for row in range(len(panel.names)) if row not in panel.faults]
    footprint = Footprint(spec, settings, panel, int(panel.gap_counts[good].max()), moved, version)
    _check_room(footprint, footprint.working(1, int(panel.lengths[good].max())))


def _check_room(footprint: Footprint, working: int) -> None:
    settings, kept = footprint.settings, footprint.kept
    budget = machine_memory() * _MACHINE_SHARE if settings.memory is None else settings.memory
    if kept + working <= budget:
        return
    source = "the memory budget" if settings.memory else f"{_MACHINE_SHARE:.0%} of this machine's"
    remedies = ["fewer draws (with a larger thin) or chains"]
    if len(footprint.panel.names) > 1:
        remedies.append("fewer series at a time")
        if settings.keep == "draws":
            remedies.insert(0, "keep='summaries'")
    if settings.backend == "torch" and settings.device_type == "cpu":
        remedies.append("the compiled back end (float64, backend='auto')")
    raise ValueError(
        f"this fit needs about {format_bytes(kept + working)} of memory ({format_bytes(kept)} for "
        f"its results and {format_bytes(working)} to work in), but {source} is "
        f"{format_bytes(budget)}. Use {', or '.join(remedies)}, or set another budget with memory="
    )
