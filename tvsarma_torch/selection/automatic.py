"""Choose a model's differencing and orders from the data, and fit it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..api import TVSARMA, Fit
from ..inputs.arguments import as_device, as_flag, check_choice
from ..inputs.effects import Effects
from ..inputs.panel import as_panel
from ..inputs.transforms import check_transform
from ..ops.structure import Structure
from ..parts.terms import Term, as_terms
from ..results.forecasts.ensemble import with_pool_unless_stopped
from ..results.posterior.alerts import PLAIN_FORECAST, warn_about
from ..running.checkpoint import older_run, version_1_run
from ..running.run import OnlyPlain
from ..samplers import RUNS, Priors
from .choice import Choice, choose
from .search import as_periods


def _stored_choice(begun: dict[str, Any], periods: Sequence[int] | None) -> Choice | None:
    """What an older version chose, unless for other periods. The checkpoint checks the rest."""
    if periods is not None and any(season[3] not in periods for season in begun["seasonal_order"]):
        return None
    structure = Structure.from_orders(begun["order"], begun["seasonal_order"])
    reason = "The run goes on from a checkpoint of version 0.1.0 or 0.2.0, with its model."
    seasons = tuple(season[3] for season in structure.seasonal_order)
    calendar = begun.get("calendar", False)
    return Choice(structure, begun["mean"] == "constant", 0.0, (reason,), calendar, seasons)


def auto(
    y: Any,
    periods: int | Sequence[int] | None = None,
    exog: Any = None,
    *,
    transform: str | None = None,
    volatility: str | None = None,
    errors: str | None = None,
    priors: Priors | None = None,
    constant: bool = False,
    shocks: bool | None = None,
    calendar: bool | str | None = None,
    pool: bool = True,
    terms: Term | Sequence[Term] = (),
    **fit_options: Any,
) -> Fit:
    """Choose the differencing by tests and the orders by static fits, then fit that model.

    A panel gets one model. ``fit.model`` is the choice, and ``fit.selection`` gives the reasons.
    Forecasts pool it with a few static models, which each series fits and weighs for itself: see
    `Fit.pool`.

    If every series is constant or too short, the fit has no draws and its forecasts are plain.
    Where ``fit.model`` is fitted again and cannot have the shocks or the calendar that were chosen
    for it, it goes without them and warns.

    Args:
        y, exog: as for `TVSARMA.fit`.
        periods: the seasonal periods; by default those that the dates imply. Give ``()`` for none.
        transform, priors, terms: as for `TVSARMA`.
        volatility, errors: by default ``"sv"`` and ``"student"``; but ``"constant"`` and
            ``"normal"`` for coarsely rounded data, and ``"normal"`` under ``sampler="ffbsx"``.
        constant: hold every coefficient constant over time.
        shocks: by default True, but False under ``"ffbsx"``.
        calendar: as for `TVSARMA`. By default monthly and quarterly data get it if it lowers the
            AICc, and other data do not.
        pool: False leaves the static models out, so that forecasts are the model's own.
        fit_options: for `TVSARMA.fit`, such as ``seed``, ``draws`` or ``keep``.
    """
    if not isinstance(constant, bool):
        raise TypeError(f"constant must be True or False, got {constant!r}")
    check_transform(transform)
    as_flag("pool", pool)
    if isinstance(y, Tensor) and fit_options.get("device") is None:
        fit_options["device"] = y.device
    sampler = fit_options.get("sampler", "exact")
    check_choice("sampler", sampler, tuple(RUNS))
    unasked = [name for name, own in (("shocks", shocks), ("calendar", calendar)) if own is None]
    begun = older_run(checkpoint := fit_options.get("checkpoint"))
    with_effects = sampler != "ffbsx" and not version_1_run(checkpoint)
    shocks = with_effects if shocks is None else shocks
    calendar = False if calendar is None and not with_effects else calendar
    Effects(shocks, False if calendar is None else calendar)  # which checks them
    panel = as_panel(y, exog)
    given = None if periods is None else as_periods(periods, panel.index)
    if begun and (choice := _stored_choice(begun, given)):
        volatility = begun["volatility"] if volatility is None else volatility
        errors = begun["errors"] if errors is None else errors
    else:
        choice = choose(panel.with_terms(as_terms(terms)), periods, transform, shocks, calendar)
    reasons, rounded = list(choice.reasons), choice.rounded
    if rounded and None in (volatility, errors):
        reasons.append(
            f"{choice.ties:.0%} of values repeat the one before, which a changing volatility or "
            "heavy tails would take for errors of size zero: neither is used by default."
        )
    if volatility is None:
        volatility = "constant" if rounded else "sv"
    if errors is None:
        errors = "normal" if rounded or sampler == "ffbsx" else "student"
    orders = choice.structure.order, choice.structure.seasonal_order
    mean = "constant" if choice.mean else "zero"
    calendar = choice.calendar if calendar is None else calendar
    model = TVSARMA(
        *orders, volatility, mean, errors, priors, constant, transform, shocks, calendar, terms
    )
    optional = tuple(name for name in unasked if name in model.effects.used)
    model.effects = replace(model.effects, optional=optional)
    try:
        fit = model.fit(panel, **fit_options)
    except OnlyPlain as refusal:
        warn_about(refusal.result, stacklevel=2)
        note = f"No model is fitted. What is constant or too short gets {PLAIN_FORECAST}."
        device = fit_options.get("device") if fit_options.get("executor") is None else None
        return Fit(replace(refusal.result, selection=(note,)), as_device(device))
    result = with_pool_unless_stopped(fit.result, choice.periods) if pool else fit.result
    if result.pool and result.pool.rows():
        reasons.append("Forecasts pool the model with static ones, weighed by their recent errors.")
    return Fit(replace(result, selection=(*reasons, f"The model is {model!r}.")), fit.device)
