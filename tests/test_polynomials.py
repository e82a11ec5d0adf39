"""Lag structures, the stability maps and the products of polynomials."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

from tvsarma_torch.ops import polynomials
from tvsarma_torch.ops.structure import Structure


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def factor_polynomial(coefficients, period, sign):
    polynomial = np.zeros(len(coefficients) * period + 1)
    polynomial[0], polynomial[period::period] = 1, sign * np.asarray(coefficients)
    return polynomial


def test_names_run_ar_then_ma_by_period_then_lag():
    structure = Structure.from_orders((1, 0, 2), [(1, 0, 0, 168), (1, 0, 2, 24)])
    assert structure.names == (
        *("ar.L1", "ar.S24.L24", "ar.S168.L168"),
        *("ma.L1", "ma.L2", "ma.S24.L24", "ma.S24.L48"),
    )
    assert (structure.size, structure.ar_span, structure.ma_span) == (7, 193, 50)


def test_spellings_of_the_same_orders_are_equal():
    plain = Structure.from_orders((1, 0, 0), (0, 1, 1, 12))
    assert plain == Structure.from_orders([1, 0, 0], [[0, 1, 1, 12], (0, 0, 0, 7)])
    assert plain == Structure.from_orders(np.array([1, 0, 0]), np.array([0, 1, 1, 12]))
    assert Structure.from_orders((1, 0, 0), (0, 0, 0, 0)) == Structure.from_orders((1, 0, 0))


@pytest.mark.parametrize(
    ("order", "seasonal", "error", "words"),
    [
        ((1, 0), None, ValueError, "3 whole numbers"),
        ("101", None, TypeError, "3 whole numbers"),
        ((1.5, 0, 0), None, TypeError, "whole numbers"),
        ((True, 0, 0), None, TypeError, "whole numbers"),
        ((-1, 0, 0), None, ValueError, "negative"),
        ((13, 0, 0), None, ValueError, "limit of 12"),
        ((0, 3, 0), None, ValueError, "limit of 2"),
        ((1, 0, 0), 12, TypeError, "seasonal_order"),
        ((1, 0, 0), (1, 0, 0, 1), ValueError, "2 or more"),
        ((1, 0, 0), [(1, 0, 0, 4), (0, 0, 1, 4)], ValueError, "once"),
        ((1, 0, 0), (3, 0, 0, 8760), ValueError, "longest lag"),
    ],
)
def test_impossible_orders_name_the_cause(order, seasonal, error, words):
    with pytest.raises(error, match=words):
        Structure.from_orders(order, seasonal)


@pytest.mark.parametrize("order", range(1, 6))
def test_maps_match_statsmodels(order):
    theta = 1.5 * normal(20, order, seed=order)
    # statsmodels' map has the opposite sign: it is our MA map, negated.
    expected = -np.array([constrain_stationary_univariate(row) for row in theta.numpy()])
    mirrored = np.array([constrain_stationary_univariate(-row) for row in theta.numpy()])
    np.testing.assert_allclose(polynomials.to_invertible(theta), expected, atol=1e-12)
    np.testing.assert_allclose(polynomials.to_stable(theta), mirrored, atol=1e-12)


@pytest.mark.parametrize("order", range(1, 6))
def test_roots_lie_outside_the_unit_circle(order):
    theta = 2 * normal(100, order, seed=order)
    for values, sign in ((polynomials.to_stable(theta), -1), (polynomials.to_invertible(theta), 1)):
        for row in values:
            assert np.abs(np.roots(factor_polynomial(row, 1, sign)[::-1])).min() > 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_huge_inputs_stay_strictly_inside(dtype):
    partial = polynomials.to_partial(torch.tensor([-np.inf, -1e30, 1e30, np.inf], dtype=dtype))
    assert ((partial.abs() < 1) & (partial.abs() > 0.9999)).all()


def test_inverses_are_not_finite_outside_the_region():
    outside = torch.tensor([[0.7, 0.7], [0.0, -1.0]], dtype=torch.float64)
    assert not polynomials.from_stable(outside).isfinite().all(-1).any()
    assert not polynomials.from_invertible(-outside).isfinite().all(-1).any()


small = st.integers(0, 3)
seasons = st.lists(
    st.tuples(small, st.integers(0, 1), small, st.integers(2, 6)),
    max_size=2,
    unique_by=lambda season: season[3],
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.tuples(st.integers(0, 5), st.integers(0, 2), st.integers(0, 5)), seasons)
def test_products_match_numpy_and_maps_invert(order, seasonal):
    """Short periods make the lags of different factors coincide."""
    structure = Structure.from_orders(order, seasonal)
    theta = normal(structure.size)
    coefficients = polynomials.constrain(theta, structure)
    np.testing.assert_allclose(polynomials.unconstrain(coefficients, structure), theta, atol=1e-8)

    rows = [(*order, 1), *sorted(seasonal, key=lambda season: season[3])]
    remaining = coefficients.tolist()
    ar, ma = polynomials.expand(coefficients, structure)
    for terms, lags, field, sign in ((ar, structure.ar_lags, 0, -1), (ma, structure.ma_lags, 2, 1)):
        expected = np.ones(1)
        for row in rows:
            own, remaining = remaining[: row[field]], remaining[row[field] :]
            expected = np.convolve(expected, factor_polynomial(own, row[3], sign))
        np.testing.assert_allclose(
            sign * polynomials.densify(terms, lags), expected[1:], atol=1e-12
        )

    expected = np.ones(1)
    for _, times, _, period in rows:
        for _ in range(times):
            expected = np.convolve(expected, factor_polynomial([1], period, -1))
    assert dict(structure.difference_terms) == {k: w for k, w in enumerate(expected) if w}


def test_lags_of_daily_and_weekly_factors_add():
    structure = Structure.from_orders((0, 0, 0), [(7, 0, 0, 24), (1, 0, 0, 168)])
    coefficients = normal(8)
    dense = polynomials.densify(polynomials.expand(coefficients, structure)[0], structure.ar_lags)
    assert dense[167].item() == pytest.approx((coefficients[6] + coefficients[7]).item())


def test_maps_and_products_are_differentiable():
    structure = Structure.from_orders((3, 0, 2), (1, 0, 2, 2))
    theta = normal(2, structure.size).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: polynomials.expand(polynomials.constrain(x, structure), structure), theta
    )


def test_a_wrong_number_of_coefficients_is_named():
    with pytest.raises(ValueError, match=r"2 coefficients.*got shape \(3,\)"):
        polynomials.constrain(normal(3), Structure.from_orders((1, 0, 1)))
