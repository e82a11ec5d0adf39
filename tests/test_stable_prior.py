"""The prior that is uniform on the stable and invertible regions."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from tvsarma_torch.ops import stable_prior
from tvsarma_torch.ops.polynomials import constrain
from tvsarma_torch.ops.structure import Structure


def draw(structure, count):
    generator = torch.Generator().manual_seed(0)
    return stable_prior.sample_uniform(structure, (count,), generator=generator)


def by_rejection(order, sign):
    """Uniform points of a box whose polynomial has its roots outside the unit circle."""
    box = np.array([[1], [2, 1], [3, 3, 1]][order - 1])
    points = np.random.default_rng(0).uniform(-1, 1, (40_000, order)) * box
    companion = np.tile(np.eye(order, k=-1), (len(points), 1, 1))
    companion[:, 0] = -sign * points
    return points[np.abs(np.linalg.eigvals(companion)).max(-1) < 1]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_draws_are_uniform_on_each_region(order):
    structure = Structure.from_orders((order, 0, order))
    ar, ma = constrain(draw(structure, 4000), structure).split(order, -1)
    for ours, sign in ((ar.numpy(), -1), (ma.numpy(), 1)):
        theirs = by_rejection(order, sign)
        for direction in (*np.eye(order), np.ones(order)):
            assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-3


def test_the_ma_prior_mirrors_the_ar_prior():
    structure = Structure.from_orders((2, 0, 0), (0, 0, 2, 12))
    means = constrain(draw(structure, 20_000), structure).mean(0)
    # The centroid of the stability triangle; each coordinate's sd is under 0.82.
    np.testing.assert_allclose(means, [0, -1 / 3, 0, 1 / 3], atol=4 * 0.82 / 20_000**0.5)


@pytest.mark.parametrize(
    ("order", "seasonal", "volume"),
    [
        ((1, 0, 0), None, 2),
        ((0, 0, 2), None, 4),
        ((3, 0, 0), None, 16 / 3),
        ((0, 0, 4), None, 64 / 9),
        ((2, 0, 1), (0, 0, 3, 4), 4 * 2 * 16 / 3),
    ],
)
def test_the_density_of_the_coefficients_is_one_over_the_volume(order, seasonal, volume):
    """The volumes are those of Piccolo (1982)."""
    structure = Structure.from_orders(order, seasonal)
    theta = draw(structure, 10)
    jacobian = torch.func.vmap(torch.func.jacrev(lambda x: constrain(x, structure)))(theta)
    density = stable_prior.uniform_log_prob(theta, structure) - jacobian.slogdet()[1]
    np.testing.assert_allclose(density, -np.log(volume), atol=1e-8)


def test_nearest_normals_match_the_published_table():
    table = [(0, 1.042), (-0.530, 0.858), (0, 0.622), (-0.264, 0.558)]
    shapes = stable_prior.beta_shapes(Structure.from_orders((4, 0, 4)))
    found = [stable_prior.nearest_normal(a, b) for a, b in shapes]
    # The table's first sd is 0.004 short of the optimum, which the next test finds directly.
    np.testing.assert_allclose(found, table + [(-mean, sd) for mean, sd in table], atol=5e-3)


@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 2), (3, 2)])
def test_nearest_normals_maximise_the_hellinger_affinity(a, b):
    x = np.linspace(-15, 15, 3001)
    density = stats.beta.pdf((x / np.hypot(1, x) + 1) / 2, a, b) / (2 * np.hypot(1, x) ** 3)
    best = optimize.minimize(
        lambda p: -integrate.trapezoid(np.sqrt(density * stats.norm.pdf(x, *p)), x),
        [0.1, 1.0],
        method="Nelder-Mead",
        options={"xatol": 1e-6},
    )
    np.testing.assert_allclose(stable_prior.nearest_normal(a, b), best.x, atol=1e-4)
