"""Bayesian time-varying multi-seasonal ARMA models in PyTorch and Pyro."""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from . import moved as moved
from .version import __version__ as __version__

__all__ = [
    "TVSARMA", "Fit", "Forecast", "load", "crps", "log_score", "Structure", "ConvergenceWarning",
    "FitWarning", "RootCancellationWarning", "ReadError", "read_series", "write_report", "Priors",
    "Start", "DynamicShrinkage", "GaussianRandomWalk", "Horseshoe", "StepPrior", "auto", "backtest",
    "rank_models", "screen_orders", "simulate", "simulate_prior", "StorageError", "Term",
]  # fmt: skip

# Names load on first use, so that the command line answers before torch is imported.
if TYPE_CHECKING:
    from . import datasets as datasets, distributions as distributions  # noqa: I001
    from . import nn as nn, ops as ops, samplers as samplers
    from .api import TVSARMA, Fit, Forecast, load
    from .results.forecasts.scores import crps, log_score
    from .ops.structure import Structure
    from .results.posterior.alerts import ConvergenceWarning, FitWarning, RootCancellationWarning
    from .inputs.reading import ReadError, read_series
    from .app.report.write import write_report
    from .parts.terms import Term
    from .samplers import Priors, Start
    from .samplers import DynamicShrinkage, GaussianRandomWalk, Horseshoe, StepPrior
    from .selection.automatic import auto
    from .selection.evaluation import backtest, rank_models
    from .selection.windows import screen_orders
    from .simulation import simulate, simulate_prior
    from .results.storage.archive import StorageError
else:
    # The module of each name, read from the imports above. A subpackage has None.
    _BODY = ast.parse(Path(__file__).read_bytes()).body
    _IMPORTS = next(node for node in _BODY if isinstance(node, ast.If)).body
    _HOMES = {alias.name: line.module for line in _IMPORTS for alias in line.names}

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(f"{__name__}.{_HOMES[name] or name}")
        return getattr(module, name) if _HOMES[name] else module

    def __dir__() -> list[str]:
        return list(_HOMES)
