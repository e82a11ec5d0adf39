"""The threads that share a kernel's lanes with the calling thread."""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache

import numba
import torch

_sharing = threading.local()


def available_threads() -> int:
    """How many threads this one may share its work with, itself included."""
    if getattr(_sharing, "now", False):
        return 1
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


class _Team:
    def __init__(self, size: int) -> None:
        self._threads: list[int] = []
        self._avoiding: tuple[int, int] | None = None
        self._where = ctypes.CDLL(None).sched_getcpu if hasattr(os, "sched_setaffinity") else None
        self.pool = ThreadPoolExecutor(size, "tvsarma", self._enlist)

    def _enlist(self) -> None:
        self._threads.append(threading.get_native_id())

    def avoid_caller(self) -> None:
        """Keep the team off the caller's core.

        Linux tends to wake a thread on the core that woke it, and a kernel is over before the
        scheduler moves it. The threads would then take turns.
        """
        if self._where is None or self._avoiding == (now := (self._where(), len(self._threads))):
            return
        self._avoiding = now
        with suppress(OSError):
            allowed = os.sched_getaffinity(0)
            for thread in self._threads:
                os.sched_setaffinity(thread, allowed - {now[0]} or allowed)


@cache
def _team(process: int) -> _Team:
    """Keyed by process, since a forked child inherits a pool without its threads."""
    return _Team(os.cpu_count() or 1)  # a thread starts only when it is first needed


def share(work: Callable[[int, int], None], groups: int, threads: int) -> None:
    """Call ``work(start, stop)`` on spans that cover ``groups``, on ``threads`` threads.

    Each thread takes a shrinking share of what is left, so a slow or late one holds nobody up.
    """
    spans: deque[tuple[int, int]] = deque()
    while (start := spans[-1][1] if spans else 0) < groups:
        spans.append((start, start + max(1, (groups - start) // (2 * threads))))

    def drain() -> None:
        _sharing.now = True  # a thread of the team must not wait for the team
        try:
            while True:
                try:
                    span = spans.popleft()
                except IndexError:
                    return
                work(*span)
        finally:
            _sharing.now = False

    team = _team(os.getpid())
    team.avoid_caller()
    others = [team.pool.submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        wait(others)  # they write to the caller's arrays
    for other in others:
        other.result()
