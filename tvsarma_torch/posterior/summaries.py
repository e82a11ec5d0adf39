"""One series' draws, reduced to bands, residuals and a verdict on convergence."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..inputs.transforms import untransformed
from ..ops import statistics
from ..ops.polynomials import constrain, to_invertible, to_stable
from ..ops.structure import Structure
from ..samplers import Spec
from . import changes
from .result import NOT_CONVERGED, OK, Verdict

PATH_BAR = (1.05, 100.0)
HYPER_BAR = (1.02, 400.0)
KEPT_PROBABILITY = 0.95
SKETCH_DRAWS = 20

_SCALARS = (
    *("sigma", "mean", "dof", "mean_mu", "mean_kappa", "volatility_mu", "volatility_kappa"),
    *("sv_level", "sv_persistence", "sv_step_sd"),
)


def path_names(spec: Spec) -> tuple[str, ...]:
    """The parameters that are summarised at every time."""
    return (*spec.structure.names, "sigma", *(["mean"] if spec.mean == "varying" else []))


def static_names(spec: Spec, exog_names: tuple[str, ...]) -> tuple[str, ...]:
    """Every parameter that could be constant over time. Those that a model lacks are NaN."""
    names = spec.structure.names
    return (
        *names,
        *(f"{symbol}[{name}]" for symbol in ("mu", "kappa") for name in names),
        *_SCALARS,
        *(f"beta[{name}]" for name in exog_names),
    )


def _in_blocks(function: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    """A map of the last axis onto itself, in blocks, so that its temporaries stay small."""
    if theta.numel() <= statistics.BLOCK or theta.ndim == 2:
        return function(theta)
    result = theta.new_empty(theta.shape)
    width = statistics.BLOCK // theta[0].numel()
    for start in range(0, len(theta), max(1, width)):
        part = slice(start, start + width) if width else start
        result[part] = _in_blocks(function, theta[part])
    return result


def coefficients_of(theta: Tensor, structure: Structure) -> Tensor:
    return _in_blocks(lambda block: constrain(block, structure), theta)


class SeriesDraws:
    """The draws ``[chain, draw, ...]`` of one series of ``length`` times, without padding."""

    def __init__(
        self, spec: Spec, transform: str | None, draws: dict[str, Tensor], length: int
    ) -> None:
        self.spec, self.transform, self.draws, self.length = spec, transform, draws, length

    def _coefficients(self) -> Iterator[tuple[str, Tensor]]:
        """Made a factor at a time: all at once they would double a long series' memory."""
        structure = self.spec.structure
        for factor in structure.factors:
            to_region = to_stable if factor.kind == "ar" else to_invertible
            values = _in_blocks(to_region, self.draws["theta"][..., factor.columns])
            for k, name in enumerate(structure.names[factor.columns]):
                yield name, values[:, :, : 1 if name in self.spec.constant else None, k]

    def _paths(self) -> Iterator[tuple[str, Tensor]]:
        """``[chain, draw, time or 1]`` for each of `path_names`."""
        yield from self._coefficients()
        for name in path_names(self.spec)[self.spec.structure.size :]:
            yield name, self.draws[name]

    @cached_property
    def static(self) -> Tensor:
        """``[chain, draw, parameter]``, in the order of `static_names`."""
        absent = torch.full_like(self.draws["sigma"][:, :, :1], math.nan)

        def column(value: Tensor | None) -> Tensor:
            if value is None or value.shape[2:] not in ((), (1,)):
                return absent
            return value.reshape(absent.shape)

        names, held = self.spec.structure.names, self.spec.constant
        first = constrain(self.draws["theta"][:, :, 0], self.spec.structure)
        columns = [first[..., k, None] if name in held else absent for k, name in enumerate(names)]
        columns += [self.draws["mu"], self.draws["kappa"]]
        columns += [column(self.draws.get(name)) for name in _SCALARS]
        return torch.cat([*columns, self.draws.get("beta", absent[..., :0])], -1)

    @cached_property
    def _static_checks(self) -> tuple[Tensor, Tensor]:
        return statistics.rhat_and_ess(self.static)

    def is_finite(self) -> bool:
        """Whether the sampler got through. A lane that fails stays NaN."""
        values = (self.draws[name] for name in ("theta", "sigma") if self.draws[name].numel())
        return all(bool(v.amax().isfinite() & v.amin().isfinite()) for v in values)

    def _checks(self) -> Iterator[tuple[str, str, Tensor, Tensor]]:
        """The bar, name, R-hat and ESS (over time, or just one) of all that is judged."""
        names, size = static_names(self.spec, ()), self.spec.structure.size
        rhat, ess = (values[:, None] for values in self._static_checks)
        for name, path in self._paths():
            bar = "hyper" if name == "sigma" else "paths"
            if path.shape[2] > 1:
                yield bar, name, *statistics.rhat_and_ess(path)
            else:
                yield bar, name, rhat[names.index(name)], ess[names.index(name)]
        for k in range(size, 3 * size):
            if not self.static[0, 0, k].isnan():
                yield "hyper", names[k], rhat[k], ess[k]

    def misses_without_its_paths(self) -> bool:
        """Whether μ or κ misses its bar, which is much quicker to find than a `verdict`."""
        size, (most, least) = self.spec.structure.size, HYPER_BAR
        rhat, ess = (values[size : 3 * size] for values in self._static_checks)
        return bool(((rhat > most) | (ess < least)).any())

    def verdict(self, sweeps: int) -> Verdict:
        """Hold the paths, and mu, kappa and sigma, each to their bar."""
        count = self.static.shape[1]
        cause = f"too few draws to judge convergence ({count} a chain)"
        verdict = Verdict(NOT_CONVERGED, cause, sweeps=sweeps, draws=count)
        if count < statistics.FEWEST_DRAWS:
            return verdict
        extremes: dict[str, Any] = {}
        worst = 0.0
        for bar, name, *checks in self._checks():
            # A quantity that never moved has NaN for both, and is as bad as can be.
            rhat = checks[0].double().nan_to_num(math.inf, math.inf).numpy()
            ess = checks[1].double().nan_to_num(1.0).numpy()
            extremes[f"rhat_{bar}"] = max(extremes.get(f"rhat_{bar}", 0), float(rhat.max()))
            extremes[f"ess_{bar}"] = min(extremes.get(f"ess_{bar}", math.inf), float(ess.min()))
            most, least = PATH_BAR if bar == "paths" else HYPER_BAR
            miss = ((rhat - 1) / (most - 1)).clip(min=least / ess)
            if miss[at := int(miss.argmax())] > worst:
                worst, time = miss[at], at if len(miss) > 1 else None
                cause = (
                    f"R-hat {rhat[at]:.3f} (at most {most} wanted) and "
                    f"ESS {math.floor(ess[at])} (at least {least:.0f} wanted)"
                )
                verdict = replace(verdict, cause=cause, worst=name, worst_time=time)
        verdict = replace(verdict, **extremes)
        return verdict if worst > 1 else replace(verdict, status=OK, cause="")

    def bands(self, probability: float) -> Tensor:
        """``[time, parameter, 3]``: the median, low and high of each of `path_names`."""
        parts = [torch.stack(statistics.bands(p, probability), -1) for _, p in self._paths()]
        return torch.stack([part.expand(self.length, 3) for part in parts], 1)

    def static_table(self, probability: float) -> Tensor:
        """``[parameter, 5]``: median, low, high, R-hat and ESS of each of `static_names`."""
        return torch.stack([*statistics.bands(self.static, probability), *self._static_checks], -1)

    def imputations(self, probability: float) -> Tensor:
        """``[gap, 3]``, on the scale of the input."""
        imputed = untransformed(self.draws["imputed"], self.transform)
        return torch.stack(statistics.bands(imputed, probability), -1)

    def shocks(self, probability: float) -> Tensor:
        """``[slot, 3]``: the median, low and high of each shock's size."""
        return torch.stack(statistics.bands(self.draws["shocks"], probability), -1)

    def change_probability(self, amount: float, window: int) -> Tensor:
        """``[time, coefficient]``."""
        result = self.draws["theta"].new_zeros(self.length, self.spec.structure.size)
        for k, (_, path) in enumerate(self._coefficients()):
            result[:, k, None] = changes.change_probability(path[..., None], amount, window)
        return result

    def residuals(self) -> Tensor:
        """``[time]``: the median of the errors over sigma."""
        errors = self.draws["errors"]
        width = max(1, statistics.BLOCK // errors[..., 0].numel())
        sigma = self.draws["sigma"].expand_as(errors)
        parts = zip(errors.split(width, 2), sigma.split(width, 2), strict=True)
        return torch.cat([statistics.median(error / scale) for error, scale in parts])

    def summarise(self, keep: str) -> dict[str, Tensor]:
        """The summaries that a `Result` holds for this series."""
        structure = self.spec.structure
        arrays = {
            "path/bands": self.bands(KEPT_PROBABILITY),
            "path/residuals": self.residuals(),
            "table/static": self.static_table(KEPT_PROBABILITY),
        }
        if changes.can_cancel(structure):
            distance = changes.median_root_distance(self.draws["theta"], structure)
            arrays["path/root_distance"] = distance.expand(self.length)
        if "imputed" in self.draws:
            arrays["table/imputed"] = self.imputations(KEPT_PROBABILITY)
        if "shocks" in self.draws:
            arrays["table/shocks"] = self.shocks(KEPT_PROBABILITY)
        if keep == "summaries":
            change = self.change_probability(changes.CHANGE_AMOUNT, changes.CHANGE_WINDOW)
            arrays["path/change"] = change.float()
            # Half precision keeps three digits of θ, and so of a root's distance from the circle.
            theta = changes.thinned(self.draws["theta"], SKETCH_DRAWS)
            arrays["sketch/theta"] = theta.clamp(-6e4, 6e4).half()
            sigma = changes.thinned(self.draws["sigma"], SKETCH_DRAWS)
            arrays["sketch/log_sigma"] = sigma.log().float()
        return arrays
