"""Reads series from files as people download or save them. Nothing here imports torch."""

from .options import ReadError
from .read import read_series

__all__ = ["ReadError", "read_series"]
