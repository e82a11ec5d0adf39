"""A fit that shares its work among threads leaves torch's own as it found them."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tvsarma_torch.ops.numba import threads


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_a_thread_that_starts_during_a_fit_keeps_torchs_threads():
    with ThreadPoolExecutor(1) as other:
        with threads.cores_kept_for(2):
            assert torch.get_num_threads() == (1 if threads._thread_setters() else 3)
            assert other.submit(torch.get_num_threads).result() == 3
        assert torch.get_num_threads() == other.submit(torch.get_num_threads).result() == 3


@pytest.mark.skipif(not threads._thread_setters(), reason="this torch does not show its OpenMP")
def test_the_teams_threads_start_none_of_their_own():
    with threads._Team(1).pool as pool:
        assert pool.submit(torch.get_num_threads).result() == 1
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == 3
