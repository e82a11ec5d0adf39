"""Bayesian time-varying multi-seasonal ARMA models in PyTorch and Pyro.

Public names load on first use, so that the command line answers before torch is imported.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "ConvergenceWarning": "fitting.alerts",
    "Fit": "fit",
    "FitWarning": "fitting.alerts",
    "RootCancellationWarning": "fitting.alerts",
    "StorageError": "fitting.archive",
    "TVSARMA": "model",
    "load": "fit",
    "write_report": "report.write",
    "Forecast": "forecasting",
    "auto": "forecasting",
    "backtest": "forecasting",
    "crps": "forecasting",
    "log_score": "forecasting",
    "rank_models": "forecasting",
    "screen_orders": "forecasting",
    "DynamicShrinkage": "samplers.step_priors",
    "GaussianRandomWalk": "samplers.step_priors",
    "Horseshoe": "samplers.step_priors",
    "Priors": "samplers.spec",
    "ReadError": "reading",
    "read_series": "reading",
    "Start": "samplers.spec",
    "StepPrior": "samplers.step_priors",
    "Structure": "ops.structure",
    "simulate": "simulation",
    "simulate_prior": "simulation",
}
_SUBPACKAGES = ("datasets", "distributions", "nn", "ops", "samplers")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
