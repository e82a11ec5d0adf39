"""The paths that earlier releases had. Their pickles, and programs, still import from them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# A package stands for all the modules in it that have no entry of their own.
_MODULES = {
    "cli": "app.cli",
    "report": "app.report",
    "plots": "results.plots",
    "posterior": "results.posterior",
    "storage": "results.storage",
    "forecasting": "results.forecasts",
    "forecasting.members": "results.forecasts.ensemble",
    "forecasting.pooled": "results.forecasts.blend",
    "pooling": "results.ensemble",
    "effects": "static",
    "effects.static": "static.arima",
    "effects.panels": "inputs.effects",
    "inputs.steps": "inputs.positions",
    "reading": "inputs.reading",
    "time": "inputs.time",
    "time.effects": "parts.calendar",
    **{f"samplers.{name}": f"parts.{name}" for name in ("random", "state", "step_priors")},
    "nn.dataset": "results.dataset",
    "ops.twins": "ops.numba",
    "ops.twins.noise": "ops.numba.random",
    "ops.wide_twins": "ops.wide_numba",
    "ops.wide_twins.noise": "ops.wide_numba.random",
    "ops.noise": "ops.random",
    "ops.statistics": "mcmc",
    # Version 0.1.0 alone had these.
    "fit": "api",
    "model": "api",
    "fitting": "results.posterior",
    "fitting.archive": "results.storage.archive",
    "fitting.panel": "inputs.panel",
    "fitting.settings": "inputs.settings",
    "fitting.storage": "results.storage.fits",
    **{f"forecasting.{n}": f"selection.{n}" for n in ("automatic", "evaluation", "windows")},
}
# The names that did not move with their module.
_NAMES = {"Forecast": "api"}


def _home(module: str) -> str | None:
    """Today's name for a module that has moved."""
    package, _, old = module.partition(".")
    known = [path for path in _MODULES if f"{old}.".startswith(f"{path}.")]
    if package != __package__ or not known:
        return None
    path = max(known, key=len)
    return f"{package}.{_MODULES[path]}{old.removeprefix(path)}"


class _Moved(MetaPathFinder, Loader):
    """Imports an old path as an empty module, which looks each name up in its new home."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        home = _home(name)
        found = home is not None and find_spec(home) is not None
        return ModuleSpec(name, self, is_package=True) if found else None

    def exec_module(self, module: ModuleType) -> None:
        home = _home(module.__name__)

        def look_up(name: str) -> Any:
            own = f"{__package__}.{_NAMES[name]}" if name in _NAMES else home
            return getattr(import_module(str(own)), name)

        vars(module)["__getattr__"] = look_up


sys.meta_path.insert(0, _Moved())
