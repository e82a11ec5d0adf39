"""The distribution of a TV-SARMA series given its coefficient and volatility paths."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..ops.checks import as_tensor_like, check_mask, check_tensor, common_shape
from ..ops.paths import check_paths
from ..ops.series import (
    Padding,
    check_no_gaps,
    difference,
    error_log_prob,
    from_errors,
    integrate,
    to_errors,
)
from ..ops.simulate import error_draw
from ..ops.structure import Structure


class TVSARMASeries(TorchDistribution):
    """A series with ``φₜ(L) (Δyₜ - meanₜ) = ψₜ(L) εₜ``, conditional on what came before it.

    The event shape is ``[time]``. A path that is constant may have a time axis of size 1.

    Args:
        coefficients: ``[..., time, coefficient]`` or ``[coefficient]``: AR then MA, by period,
            then lag. They are used as given; `tvsarma_torch.nn.StableCoefficients` makes stable
            and invertible ones.
        sigma: the errors' scale, ``[..., time]`` or a number.
        order, seasonal_order: as for ``TVSARMA``.
        mean: of the differenced series, ``[..., time]`` or a number.
        dof: ``[...]``; if given, each error is σ times a Student t.
        mask: ``[..., time]``, false at padding before or after a series. The padding may hold
            anything, NaN included; samples are zero there.
        length: the number of times, needed only if every path is constant.
        past_values: the last ``Δy - mean`` before the series, ``[..., longest AR lag]``.
        past_errors: the last errors before it, ``[..., longest MA lag]``.
        past_levels: the last ``y`` before it, ``[..., d + Σ D·s]``. With differencing, pass the
            first observations here and the rest as the value.

    The three pasts run oldest first, and default to zeros.
    """

    arg_constraints = {
        "coefficients": constraints.independent(constraints.real, 2),
        "sigma": constraints.independent(constraints.positive, 1),
        "loc": constraints.real_vector,
    }
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        coefficients: Tensor,
        sigma: Tensor | float = 1.0,
        *,
        order: Sequence[int],
        seasonal_order: Sequence[Any] | None = None,
        mean: Tensor | float = 0.0,
        dof: Tensor | float | None = None,
        mask: Tensor | None = None,
        length: int | None = None,
        past_values: Tensor | None = None,
        past_errors: Tensor | None = None,
        past_levels: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.structure = structure = Structure.from_orders(order, seasonal_order)
        check_tensor("coefficients", coefficients, structure.size)
        shapes: dict[str, tuple[int, ...]] = {}
        for name, past, span in (
            ("past_values", past_values, structure.ar_span),
            ("past_errors", past_errors, structure.ma_span),
            ("past_levels", past_levels, structure.difference_span),
        ):
            if past is not None:
                check_tensor(name, past, span, like=coefficients)
                shapes[name] = (*past.shape[:-1], 1)
        self._past, self._levels = (past_values, past_errors), past_levels
        self._dof = None if dof is None else as_tensor_like("dof", dof, coefficients)[..., None]
        if self._dof is not None:
            shapes["dof"] = self._dof.shape
        if isinstance(mask, Tensor):
            shapes["mask"] = mask.shape
        paths, shape = check_paths(coefficients, sigma, mean, structure, length, **shapes)
        self.coefficients, self.sigma, self.loc = paths
        self._padding = None
        if mask is not None:
            check_mask(mask, shape[-1], coefficients)
            self._padding = Padding(mask)
            self.coefficients = self._padding.align_paths(self.coefficients)
            self.sigma = self._padding.align(self.sigma, 1.0)
            self.loc = self._padding.align(self.loc)
        super().__init__(torch.Size(shape[:-1]), torch.Size(shape[-1:]), validate_args)
        if self._validate_args and mask is not None:
            check_no_gaps(mask)
        if self._validate_args and self._dof is not None and not (self._dof > 0).all():
            raise ValueError(f"expected dof above zero, got {self._dof.min().item()}")

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TVSARMASeries":
        new = self._get_checked_instance(TVSARMASeries, _instance)
        new.__dict__.update(self.__dict__)
        new._batch_shape = torch.empty(self.batch_shape, device="meta").expand(batch_shape).shape
        return new

    def _restore(self, values: Tensor) -> Tensor:
        return values if self._padding is None else self._padding.restore(values)

    def _series(self, errors: Tensor) -> Tensor:
        values = from_errors(errors, self.coefficients, self.structure, *self._past)
        return self._restore(integrate(values + self.loc, self.structure, self._levels))

    def _errors(self, value: Tensor) -> Tensor:
        check_tensor("value", value, self.event_shape[0], like=self.coefficients)
        shape = common_shape("[..., time]", value=value.shape, distribution=self.shape())
        if self._padding is not None:
            value = self._padding.align(value)
        if self._validate_args and not value.isfinite().all():
            raise ValueError(
                "expected a finite value, got NaN or infinity: mark padding with mask, "
                "and sample values missing inside a series as latent variables"
            )
        values = difference(value, self.structure, self._levels) - self.loc
        return to_errors(values, self.coefficients, self.structure, *self._past).expand(shape)

    def errors(self, value: Tensor) -> Tensor:
        """The one-step errors ε that give this series, ``[..., time]``."""
        return self._restore(self._errors(value))

    def pointwise_log_prob(self, value: Tensor) -> Tensor:
        """The log density of each observation given those before it; zero at padding."""
        return self._restore(error_log_prob(self._errors(value), self.sigma, self._dof))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.pointwise_log_prob(value).sum(-1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        sigma = self.sigma.expand(self._extended_shape(sample_shape))
        return self._series(error_draw(sigma, self._dof))

    @property
    def mean(self) -> Tensor:
        return self._series(self.sigma.new_zeros(self.shape()))
