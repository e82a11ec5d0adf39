"""One series' draws, reduced to bands, residuals and a verdict on convergence."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ..ops import statistics
from ..ops.polynomials import constrain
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


def coefficients_of(theta: Tensor, structure: Structure) -> Tensor:
    """`constrain`, in blocks, so that its temporaries stay small."""
    result = torch.empty(theta.shape, dtype=theta.dtype, device=theta.device)
    if theta.numel() <= statistics.BLOCK or theta.ndim == 2:
        return result.copy_(constrain(theta, structure))
    width = statistics.BLOCK // theta[0].numel()
    for start in range(0, len(theta), max(1, width)):
        part = slice(start, start + width) if width else start
        result[part] = coefficients_of(theta[part], structure)
    return result


class SeriesDraws:
    """The draws ``[chain, draw, ...]`` of one series of ``length`` times, without padding."""

    def __init__(
        self, spec: Spec, transform: str | None, draws: dict[str, Tensor], length: int
    ) -> None:
        self.spec, self.transform, self.draws, self.length = spec, transform, draws, length

    @cached_property
    def coefficients(self) -> Tensor:
        """``[chain, draw, time or 1, coefficient]``."""
        theta = self.draws["theta"]
        if len(self.spec.constant) == self.spec.structure.size:
            theta = theta[:, :, :1]
        return coefficients_of(theta, self.spec.structure)

    @cached_property
    def paths(self) -> dict[str, Tensor]:
        """``[chain, draw, time or 1]`` for each of `path_names`."""
        paths = {
            name: self.coefficients[:, :, : 1 if name in self.spec.constant else None, k]
            for k, name in enumerate(self.spec.structure.names)
        }
        return paths | {name: self.draws[name] for name in path_names(self.spec)[len(paths) :]}

    @cached_property
    def static(self) -> Tensor:
        """``[chain, draw, parameter]``, in the order of `static_names`."""
        absent = torch.full_like(self.draws["sigma"][:, :, :1], math.nan)

        def column(value: Tensor | None) -> Tensor:
            if value is None or value.shape[2:] not in ((), (1,)):
                return absent
            return value.reshape(absent.shape)

        columns = [column(self.paths[name]) for name in self.spec.structure.names]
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

    def verdict(self, sweeps: int) -> Verdict:
        """Hold the paths, and mu, kappa and sigma, each to their bar."""
        count, names = self.static.shape[1], static_names(self.spec, ())
        if count < statistics.FEWEST_DRAWS:
            cause = f"{count} draws a chain are too few to judge convergence"
            return Verdict(NOT_CONVERGED, cause, sweeps=sweeps, draws=count)
        size = self.spec.structure.size
        present = (~self.static[0, 0].isnan()).tolist()
        hyper = ["sigma", *(names[k] for k in range(size, 3 * size) if present[k])]
        extremes: dict[str, float] = {}
        worst = (-math.inf, "", "", None)
        for kind, (rhat_bar, ess_bar), members in (
            ("paths", PATH_BAR, [name for name in self.paths if name != "sigma"]),
            ("hyper", HYPER_BAR, hyper),
        ):
            rhats, sizes = [], []
            for name in members:
                timed = name in self.paths and self.paths[name].shape[2] > 1
                if timed:
                    checks = statistics.rhat_and_ess(self.paths[name])
                else:
                    k = names.index(name)
                    checks = self._static_checks[0][k : k + 1], self._static_checks[1][k : k + 1]
                # A quantity that never moved has NaN for both, and is as bad as can be.
                rhat = checks[0].double().nan_to_num(math.inf, math.inf).numpy()
                ess = checks[1].double().nan_to_num(1.0).numpy()
                rhats.append(float(rhat.max()))
                sizes.append(float(ess.min()))
                miss = ((rhat - 1) / (rhat_bar - 1)).clip(min=ess_bar / ess)
                if miss[at := int(miss.argmax())] > worst[0]:
                    cause = (
                        f"R-hat {rhat[at]:.3f} (at most {rhat_bar} wanted) and "
                        f"ESS {ess[at]:.0f} (at least {ess_bar:.0f} wanted)"
                    )
                    worst = (miss[at], cause, name, at if timed else None)  # type: ignore[assignment]
            extremes[f"rhat_{kind}"] = max(rhats, default=math.nan)
            extremes[f"ess_{kind}"] = min(sizes, default=math.nan)
        score, cause, name, time = worst
        status, cause = (OK, "") if score <= 1 else (NOT_CONVERGED, cause)
        return Verdict(
            status, cause, **extremes, worst=name, worst_time=time, sweeps=sweeps, draws=count
        )

    def bands(self, probability: float) -> Tensor:
        """``[time, parameter, 3]``: the median, low and high of each of `path_names`."""
        parts = [torch.stack(statistics.bands(p, probability), -1) for p in self.paths.values()]
        return torch.stack([part.expand(self.length, 3) for part in parts], 1)

    def static_table(self, probability: float) -> Tensor:
        """``[parameter, 5]``: median, low, high, R-hat and ESS of each of `static_names`."""
        return torch.stack([*statistics.bands(self.static, probability), *self._static_checks], -1)

    def imputations(self, probability: float) -> Tensor:
        """``[gap, 3]``, on the scale of the input."""
        imputed = self.draws["imputed"]
        imputed = imputed.exp() if self.transform == "log" else imputed
        return torch.stack(statistics.bands(imputed, probability), -1)

    def change_probability(self, amount: float, window: int) -> Tensor:
        return changes.change_probability(self.coefficients, amount, window).expand(self.length, -1)

    def summarise(self, keep: str) -> dict[str, Tensor]:
        """The summaries that a `Result` holds for this series."""
        structure = self.spec.structure
        arrays = {
            "path/bands": self.bands(KEPT_PROBABILITY),
            "path/residuals": statistics.median(self.draws["errors"] / self.draws["sigma"]),
            "table/static": self.static_table(KEPT_PROBABILITY),
        }
        if changes.can_cancel(structure):
            distance = changes.median_root_distance(self.coefficients, structure)
            arrays["path/root_distance"] = distance.expand(self.length)
        if "imputed" in self.draws:
            arrays["table/imputed"] = self.imputations(KEPT_PROBABILITY)
        if keep == "summaries":
            change = self.change_probability(changes.CHANGE_AMOUNT, changes.CHANGE_WINDOW)
            arrays["path/change"] = change.float()
            # Half precision keeps three digits of θ, and so of a root's distance from the circle.
            theta = changes.thinned(self.draws["theta"], SKETCH_DRAWS)
            arrays["sketch/theta"] = theta.clamp(-6e4, 6e4).half()
            sigma = changes.thinned(self.draws["sigma"], SKETCH_DRAWS)
            arrays["sketch/log_sigma"] = sigma.log().float()
        return arrays
