"""The model that users build and fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import torch

from .fit import Fit
from .fitting.alerts import warn_about
from .fitting.driver import Execution, sample
from .fitting.panel import as_panel
from .fitting.plan import plan_chunks
from .fitting.result import Result
from .fitting.screening import screen
from .fitting.settings import as_device, check_choice, make_settings
from .ops.structure import Structure
from .samplers import Priors, Spec, Start


class TVSARMA:
    """A multi-seasonal ARIMA model whose coefficients change over time.

    Args:
        order: ``(p, d, q)``, as in statsmodels.
        seasonal_order: ``(P, D, Q, s)``, or a list of them, one per period.
        volatility: ``"constant"``, ``"sv"`` (an AR(1) log variance) or ``"dsp"`` (a random-walk
            log variance under dynamic shrinkage).
        mean: of the differenced series: ``"zero"``, ``"constant"`` or ``"varying"``. By default
            constant, or zero if the model differences.
        errors: ``"normal"``, or ``"student"`` with the degrees of freedom learned.
        priors: a `Priors`.
        constant: the names of coefficients that do not change, or True for all of them.
        transform: ``"log"`` fits the logarithm. Forecasts and imputations undo it.
    """

    def __init__(
        self,
        order: Sequence[int] = (0, 0, 0),
        seasonal_order: Sequence[Any] | None = None,
        volatility: str = "constant",
        mean: str | None = None,
        errors: str = "normal",
        priors: Priors | None = None,
        constant: bool | str | Sequence[str] = False,
        transform: str | None = None,
    ) -> None:
        structure = Structure.from_orders(order, seasonal_order)
        check_choice("transform", transform, (None, "log"))
        if mean is None:
            mean = "zero" if structure.difference_span else "constant"
        self.spec = Spec(
            structure,
            volatility,
            mean,
            errors,
            Priors() if priors is None else priors,
            _held_constant(constant, structure),
        )
        self.transform = transform

    @classmethod
    def _of(cls, result: Result) -> TVSARMA:
        model = cls.__new__(cls)
        model.spec, model.transform = result.spec, result.transform
        return model

    @property
    def order(self) -> tuple[int, ...]:
        return self.spec.structure.order

    @property
    def seasonal_order(self) -> tuple[tuple[int, ...], ...]:
        """One ``(P, D, Q, s)`` for each period, shortest first."""
        return self.spec.structure.seasonal_order

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return self.spec.structure.names

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TVSARMA):
            return NotImplemented
        return (self.spec, self.transform) == (other.spec, other.transform)

    def __hash__(self) -> int:
        return hash((self.spec.structure, self.transform))

    def __repr__(self) -> str:
        spec, seasons = self.spec, self.seasonal_order
        held = spec.constant
        shown: dict[str, tuple[Any, Any]] = {
            "order": (self.order, None),
            "seasonal_order": (seasons[0] if len(seasons) == 1 else list(seasons), []),
            "volatility": (spec.volatility, "constant"),
            "mean": (spec.mean, "zero" if spec.structure.difference_span else "constant"),
            "errors": (spec.errors, "normal"),
            "priors": (spec.priors, Priors()),
            "constant": (True if held and held == self.coefficient_names else list(held), []),
            "transform": (self.transform, None),
        }
        parts = [f"{name}={value!r}" for name, (value, usual) in shown.items() if value != usual]
        return f"TVSARMA({', '.join(parts)})"

    def fit(
        self,
        y: Any,
        exog: Any = None,
        *,
        chains: int = 4,
        warmup: int | None = None,
        draws: int | None = None,
        thin: int | None = None,
        sampler: str = "exact",
        seed: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
        backend: str = "auto",
        progress: bool = True,
        start: Start | None = None,
        keep: str = "draws",
        memory: float | str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
        executor: Any = None,
    ) -> Fit:
        """Sample the posterior of one series, or of each series of a panel.

        A lone series that cannot be fitted raises. In a panel it is named in `Fit.diagnostics`
        and the others finish. Ctrl-C returns what has been drawn, with ``fit.interrupted`` set.

        Args:
            y: a tensor or array ``[*batch, time]``, a Series, or a DataFrame that is wide (a
                column a series) or long (``unique_id``, ``ds``, ``y``). NaN is a missing value.
            exog: regressors: ``[time, k]`` or ``[*batch, time, k]``, a Series or a wide or long
                DataFrame aligned on dates, or the names of columns of ``y``.
            warmup: sweeps that tune the sampler and are thrown away.
            draws: kept draws a chain.
            thin: sweeps a kept draw. If neither this nor ``draws`` is given, a series that misses
                the convergence bar has its run doubled, a limited number of times.
            sampler: ``"exact"``, or ``"ffbsx"`` for the paper's approximate Algorithm 1.
            device: where to sample. By default that of a tensor ``y``, or else the CPU.
            dtype: ``torch.float64`` or ``torch.float32``.
            backend: ``"numba"`` (CPU, float64), ``"torch"``, or ``"auto"`` for the faster.
            start: starting values, as a `Start`.
            keep: ``"draws"``, or ``"summaries"`` for bands and what forecasts and updates need.
            memory: a budget for results and work, in bytes or as text such as ``"4GB"``.
            checkpoint: a folder to save progress in. The same call resumes from it.
            checkpoint_every: seconds between checkpoints.
            executor: a Dask ``Client`` or a ``concurrent.futures`` executor to run the chunks.
        """
        if device is None and isinstance(y, torch.Tensor):
            device = y.device
        execution = Execution(
            device=as_device(device, here=executor is None),
            progress=progress,
            executor=executor,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
        )
        settings = make_settings(
            chains=chains,
            warmup=warmup,
            draws=draws,
            thin=thin,
            sampler=sampler,
            seed=seed,
            backend=backend,
            dtype=dtype,
            device=execution.device,
            keep=keep,
            memory=memory,
        )
        if not isinstance(start, Start | None):
            raise TypeError(f"start must be a Start, got {type(start).__name__}")
        panel = screen(as_panel(y, exog), self.spec, self.transform, sampler)
        chunks = plan_chunks(self.spec, settings, panel)
        run = (settings.warmup, settings.draws, settings.thin)
        result = Result(self.spec, self.transform, settings, panel, panel.lengths, run, [], {}, [])
        sample(result, chunks, execution, start)
        warn_about(result, stacklevel=2)
        return Fit(result, execution.device if executor is None else torch.device("cpu"))


def _held_constant(constant: Any, structure: Structure) -> tuple[str, ...]:
    if isinstance(constant, bool):
        return structure.names if constant else ()
    names = [constant] if isinstance(constant, str) else constant
    if not isinstance(names, list | tuple | set | frozenset):
        raise TypeError(f"constant must be True, False or coefficient names, got {constant!r}")
    for name in names:
        check_choice("a constant coefficient", name, structure.names)
    return tuple(name for name in structure.names if name in names)
