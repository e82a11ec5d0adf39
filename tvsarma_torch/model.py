"""Where version 0.1.0 had `TVSARMA`: its pickles and imports look for it here."""

from .api import TVSARMA as TVSARMA
