"""Reads series from files as people download or save them. Nothing here imports torch."""

from .options import ReadError
from .read import read_series
from .sources import MAX_BYTES, MAX_CELLS

__all__ = ["MAX_BYTES", "MAX_CELLS", "ReadError", "read_series"]
