"""Turns a column of labels, text or numbers, into times. Nothing here knows of files."""

from .dates import parse_times
from .spellings import TimeError

__all__ = ["TimeError", "parse_times"]
