"""Change probabilities and root distances against direct computations."""

import numpy as np
import pytest
import torch

from tvsarma_torch.ops.polynomials import constrain
from tvsarma_torch.ops.structure import Structure
from tvsarma_torch.results.posterior.changes import change_probability, root_distance, thinned


@pytest.mark.parametrize("window", [1, 2, 5, 12, 100])
def test_change_probability_is_the_share_of_wide_ranges(window):
    paths = np.random.default_rng(0).normal(0, 0.05, (2, 30, 40, 2)).cumsum(2)
    expected = [
        (np.ptp(paths[:, :, max(0, t - window) : t + 1], axis=2) > 0.1).mean((0, 1))
        for t in range(40)
    ]
    np.testing.assert_allclose(change_probability(torch.from_numpy(paths), 0.1, window), expected)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (2, 2), (4, 3)])
def test_root_distance_matches_numpys_roots(p, q):
    structure = Structure.from_orders((p, 0, q))
    theta = torch.from_numpy(np.random.default_rng(p).standard_normal((20, p + q)))
    coefficients = constrain(theta, structure)
    expected = [
        np.abs(np.roots([1, *-row[:p]])[:, None] - np.roots([1, *row[p:]])).min()
        for row in coefficients.numpy()
    ]
    np.testing.assert_allclose(root_distance(coefficients, structure), expected, atol=1e-10)


def test_factors_of_different_periods_cancel_only_where_they_share_a_root():
    def distance(order, seasons, coefficients):
        structure = Structure.from_orders(order, seasons)
        return root_distance(torch.tensor(coefficients, dtype=torch.float64), structure).item()

    seasonal_ma = ((1, 0, 0), (0, 0, 1, 12))
    assert distance(*seasonal_ma, [0.95, -(0.95**12)]) < 1e-9
    assert distance(*seasonal_ma, [-0.95, -(0.95**12)]) < 1e-9
    assert distance(*seasonal_ma, [0.9, -0.6]) > 0.3
    assert distance(*seasonal_ma, [0.5, -0.05]) > 0.2
    # 1 - aL⁴ and 1 - bL⁶ share the roots of 1 - cL² when a = c² and b = c³.
    two = ((0, 0, 0), [(1, 0, 0, 4), (0, 0, 1, 6)])
    assert distance(*two, [0.64, 0.512]) < 1e-9
    assert distance(*two, [-0.64, 0.512]) > 0.3


def test_thinning_takes_equally_from_every_chain():
    draws = torch.arange(4)[:, None].expand(4, 50)
    assert thinned(draws, 20)[0].bincount().tolist() == [5, 5, 5, 5]
    assert thinned(draws, 999).shape == (1, 200)
