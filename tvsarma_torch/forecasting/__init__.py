"""Forecasts, their scores, backtests, and the choice of a model."""

from .automatic import auto
from .evaluation import backtest, rank_models
from .predictive import Forecast, forecast
from .scores import crps, log_score
from .windows import screen_orders

__all__ = [
    "Forecast",
    "auto",
    "backtest",
    "crps",
    "forecast",
    "log_score",
    "rank_models",
    "screen_orders",
]
