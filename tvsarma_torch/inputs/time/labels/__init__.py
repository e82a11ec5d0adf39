"""Turns a column of labels, text or numbers, into times. Nothing here knows of files."""

from .dates import ParsedTimes, parse_times
from .request import TimeError

__all__ = ["ParsedTimes", "TimeError", "parse_times"]
