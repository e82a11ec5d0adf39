"""The distribution of a TV-SARMA series given its coefficient and volatility paths."""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..ops.checks import as_tensor_like, check_count, check_mask, check_tensor, common_shape
from ..ops.paths import check_paths
from ..ops.series import Padding, check_no_gaps, error_log_prob, from_errors, integrate, take_times
from ..ops.simulate import error_draw
from ..ops.structure import Structure
from .gaps import Filtered, Past, carried_forward, filter_complete, filter_gaps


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
        gaps: take NaN in a value as missing, where by default it is an error. The density is then
            approximate: each missing value is replaced by its prediction, as if that were known.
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
    gaps = False  # for the distributions that older versions pickled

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
        gaps: bool = False,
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
        self.gaps = gaps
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

    def _whole_past(self) -> Past:
        structure, zeros = self.structure, self.sigma.new_zeros
        spans = structure.ar_span, structure.ma_span, structure.difference_span
        given = zip((*self._past, self._levels), spans, strict=True)
        return Past(*(zeros(span) if past is None else past for past, span in given))

    def _series(self, errors: Tensor) -> Tensor:
        values = from_errors(errors, self.coefficients, self.structure, *self._past)
        levels = carried_forward(self._whole_past().levels) if self.gaps else self._levels
        return self._restore(integrate(values + self.loc, self.structure, levels))

    def _filter(self, value: Tensor) -> Filtered:
        check_tensor("value", value, self.event_shape[0], like=self.coefficients)
        shape = common_shape("[..., time]", value=value.shape, distribution=self.shape())
        if self._padding is not None:
            value = self._padding.align(value)
        if self._validate_args and (value.isinf() if self.gaps else ~value.isfinite()).any():
            raise ValueError(
                "expected a finite value, got NaN or infinity: mark padding with mask. Sample the "
                "values missing inside a series as latent variables, or pass gaps=True"
            )
        run = filter_gaps if self.gaps else filter_complete
        filtered = run(value, self.coefficients, self.loc, self.structure, self._whole_past())
        return filtered._replace(errors=filtered.errors.expand(shape))

    def errors(self, value: Tensor) -> Tensor:
        """The one-step errors ε that give this series, ``[..., time]``; zero at gaps."""
        return self._restore(self._filter(value).errors)

    def pointwise_log_prob(self, value: Tensor) -> Tensor:
        """The log density of each observation given those before it; zero at padding and gaps."""
        filtered = self._filter(value)
        log_prob = error_log_prob(filtered.errors, self.sigma, self._dof)
        return self._restore(log_prob * filtered.scored if self.gaps else log_prob)

    def forecast(
        self,
        value: Tensor,
        horizon: int,
        coefficients: Tensor | None = None,
        sigma: Tensor | float | None = None,
        mean: Tensor | float | None = None,
    ) -> "TVSARMASeries":
        """The distribution of the next ``horizon`` values, given that the series was ``value``.

        It starts where each series' ``mask`` ends. A path that is not given for those times is
        held at its last value. Gaps are taken as filled, so those near the end make it too narrow.
        """
        check_count("horizon", horizon)
        filtered, length = self._filter(value), self.event_shape[0]
        ends = torch.full((1,), length, device=value.device)
        if self._padding is not None:
            ends = self._padding.mask.sum(-1, keepdim=True)
        past = self._whole_past()
        past = filtered.end(past._replace(levels=carried_forward(past.levels)), ends)

        def held(path: Tensor, last: Tensor) -> Tensor:
            return take_times(path, last.clamp(0, path.shape[-1] - 1))

        if coefficients is None:
            coefficients = held(self.coefficients.mT, ends[..., None] - 1).mT
        return TVSARMASeries(
            coefficients,
            held(self.sigma, ends - 1) if sigma is None else sigma,
            order=self.structure.order,
            seasonal_order=self.structure.seasonal_order,
            mean=held(self.loc, ends - 1) if mean is None else mean,
            dof=None if self._dof is None else self._dof[..., 0],
            length=horizon,
            past_values=past.values,
            past_errors=past.errors,
            past_levels=past.levels,
            validate_args=self._validate_args,
        )

    def log_prob(self, value: Tensor) -> Tensor:
        return self.pointwise_log_prob(value).sum(-1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        sigma = self.sigma.expand(self._extended_shape(sample_shape))
        return self._series(error_draw(sigma, self._dof))

    @property
    def mean(self) -> Tensor:
        return self._series(self.sigma.new_zeros(self.shape()))
