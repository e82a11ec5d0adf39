"""What is being fitted: the model's parts, its priors, and optional starting values."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Any

from ..ops.structure import Structure
from ..parts.step_priors import DynamicShrinkage, StepPrior


def _check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors, in units where the series' typical one-step error has size 1.

    Attributes:
        steps: prior on the steps of the coefficients and of a varying mean.
        volatility_steps: prior on the steps of the log variance under ``volatility="dsp"``.
        initial: prior on θ₀. ``"uniform"`` is uniform on the stable region, ``"normal"`` is
            the nearest normal, and ``"paper"`` is that normal with half its variance. The
            default is ``"uniform"`` for the exact sampler and ``"paper"`` for ``ffbsx``.
        presample: the law of the values and errors before the start. ``"stationary"`` is the
            model's own at θ₀, and the exact sampler's default. ``"independent"`` is the paper's,
            and the default of ``ffbsx``: normals with the variances of the first observations.
        variance_shape, variance_scale: inverse gamma prior on a constant variance.
        log_variance_sd: sd about zero of the log variance's level (``"sv"``) or start (``"dsp"``).
        sv_persistence_mean, sv_persistence_sd: normal prior, truncated to (-1, 1).
        sv_step_dof, sv_step_scale: scaled inverse χ² prior on the variance of the log
            variance's innovations.
        dof_shape, dof_rate: gamma prior on Student errors' degrees of freedom, less 2.
        regression_sd: sd of the mean and of each regressor's effect, in sds of the series.
        offset: added to each squared error where the variance changes over time, so that a
            run of exact zeros leaves it positive.
    """

    steps: StepPrior = field(default_factory=DynamicShrinkage)
    volatility_steps: StepPrior = field(default_factory=DynamicShrinkage)
    initial: str | None = None
    presample: str | None = None
    variance_shape: float = 0.01
    variance_scale: float = 0.01
    log_variance_sd: float = 3.0
    sv_persistence_mean: float = 0.86
    sv_persistence_sd: float = 0.11
    sv_step_dof: float = 3.0
    sv_step_scale: float = 0.1
    dof_shape: float = 2.0
    dof_rate: float = 0.1
    regression_sd: float = 10.0
    offset: float = 1e-6

    def __post_init__(self) -> None:
        _check_choice("initial", self.initial, (None, "uniform", "normal", "paper"))
        _check_choice("presample", self.presample, (None, "stationary", "independent"))
        for name in ("steps", "volatility_steps"):
            prior = getattr(self, name)
            if isinstance(prior, type) or not isinstance(prior, StepPrior):
                raise TypeError(
                    f"{name} must be an object with start, update and forecast methods, "
                    f"such as DynamicShrinkage(), got {prior!r}"
                )
        for name in (f.name for f in fields(self) if f.type == "float"):
            value = getattr(self, name)
            if not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, got {value!r}")
            low, high = (-1, 1) if name == "sv_persistence_mean" else (0, math.inf)
            if not low < float(value) < high:
                raise ValueError(f"{name} must lie between {low} and {high}, got {value!r}")


@dataclass(frozen=True, kw_only=True)
class Start:
    """Starting values; what is left out takes the sampler's default.

    Each is a number or broadcasts to ``[chain, coefficient]``, but for ``sigma``, which is in the
    data's units and broadcasts to ``[chain]``. ``log_step_variance`` is the paper's h.
    """

    coefficients: Any = None
    mu: Any = None
    kappa: Any = None
    log_step_variance: Any = None
    sigma: Any = None


@dataclass(frozen=True)
class Spec:
    """A model. ``constant`` names the coefficients that do not change over time.

    The sampler's random-walk *paths* are the unrestricted coefficients, then the mean if it
    varies, then the log variance under ``volatility="dsp"``.
    """

    structure: Structure
    volatility: str = "constant"
    mean: str = "zero"
    errors: str = "normal"
    priors: Priors = field(default_factory=Priors)
    constant: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _check_choice("volatility", self.volatility, ("constant", "sv", "dsp"))
        _check_choice("mean", self.mean, ("zero", "constant", "varying"))
        _check_choice("errors", self.errors, ("normal", "student"))
        if not isinstance(self.priors, Priors):
            raise TypeError(f"priors must be a Priors, got {type(self.priors).__name__}")
        names = self.structure.names
        for name in self.constant:
            _check_choice("a constant coefficient", name, names)
        for factor in self.structure.factors:
            own = names[factor.columns]
            held = tuple(name for name in own if name in self.constant)
            if held not in ((), own, own[-1:]):
                raise ValueError(
                    f"cannot hold {', '.join(held)} constant alone: the stability map ties the "
                    f"lags of one polynomial together, so hold all of {', '.join(own)}, "
                    f"or {own[-1]} only"
                )

    @cached_property
    def mean_column(self) -> int:
        """Index of the mean among the paths, or -1."""
        return self.structure.size if self.mean == "varying" else -1

    @cached_property
    def variance_column(self) -> int:
        """Index of the log variance among the paths, or -1."""
        return self.path_count - 1 if self.volatility == "dsp" else -1

    @cached_property
    def path_count(self) -> int:
        return self.structure.size + (self.mean == "varying") + (self.volatility == "dsp")

    @cached_property
    def groups(self) -> dict[str, tuple[StepPrior, tuple[int, ...]]]:
        """Each step prior in use, with the paths that it governs."""
        free = [k for k, name in enumerate(self.structure.names) if name not in self.constant]
        if self.mean == "varying":
            free.append(self.mean_column)
        groups = {"steps": (self.priors.steps, tuple(free))} if free else {}
        if self.volatility == "dsp":
            groups["volatility_steps"] = (self.priors.volatility_steps, (self.variance_column,))
        return groups
