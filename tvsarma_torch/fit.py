"""Where version 0.1.0 had `Fit`: its pickles and imports look for it here."""

from .api import Fit as Fit, load as load  # noqa: I001
