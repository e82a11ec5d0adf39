"""The files of `ops.twins` under a second name, by which they take eight lanes at once."""

from . import twins

__path__ = twins.__path__
