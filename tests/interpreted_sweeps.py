"""Whole sweeps under Triton's interpreter, too slow for the suite: `make kernels`."""

import pytest
import torch
from kernel_support import assert_replays, assert_sweeps_agree, each_move_once, small_sampler

pytestmark = pytest.mark.usefixtures("kernels")


def test_a_whole_airline_sweep_matches_plain_torch():
    assert_sweeps_agree(*small_sampler("exact airline", torch.float64, 16))


def test_a_cycle_on_the_kernels_replays():
    assert_replays(*small_sampler("ffbsx arma", torch.float32, 16), 2)


@pytest.mark.parametrize(
    ("name", "dtype", "length"),
    [
        ("exact airline", torch.float32, 20),
        ("ffbsx seasonal sv", torch.float32, 30),
    ],
    ids=str,
)
def test_a_sweep_with_each_move_once_matches_plain_torch(name, dtype, length):
    sampler, state = small_sampler(name, dtype, length)
    assert_sweeps_agree(each_move_once(sampler), state)
