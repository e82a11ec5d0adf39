"""The model as parts of a neural network, and a fit's posterior as a network's input."""

from ..ops.paths import Paths
from ..results.dataset import Features
from .head import ForecastHead
from .layers import LogSpectrum, StableCoefficients

__all__ = ["Features", "ForecastHead", "LogSpectrum", "Paths", "StableCoefficients"]
