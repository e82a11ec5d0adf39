"""The files of `ops.numba` under a second name, by which they take eight lanes at once."""

from . import numba

__path__ = numba.__path__
