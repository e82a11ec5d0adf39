"""The model as parts of a neural network, and a fit's posterior as a network's input."""

from ..ops.paths import Paths
from ..results.dataset import Features
from .forecast import GlobalForecast
from .forecaster import GlobalForecaster
from .head import ForecastHead
from .layers import LogSpectrum, StableCoefficients
from .network import ForecastNetwork
from .windows import Windows

__all__ = [
    "Features", "ForecastHead", "ForecastNetwork", "GlobalForecast", "GlobalForecaster",
    "LogSpectrum", "Paths", "StableCoefficients", "Windows",
]  # fmt: skip
