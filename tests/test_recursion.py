"""The scans, and the custom op, against loops and dense solves."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tvsarma_torch.ops import custom, recursion


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def solve(terms, lags, drive):
    return custom.solve(list(terms.unbind(-1)), lags, drive)


def lagged_recursion(terms, drive, lags, transpose):
    return torch.ops.tvsarma_torch.lagged_recursion(terms.movedim(-1, 0), drive, lags, transpose)


def dense(terms, lags):
    length = terms.shape[-2]
    matrix = torch.eye(length, dtype=terms.dtype)
    for j, lag in enumerate(lags):
        matrix = matrix + terms[..., j, None] * terms.new_tensor(np.eye(length, k=-lag))
    return matrix


CASES = [((1,), 1), ((1,), 70), ((1, 2, 2, 3), 64), ((1, 12, 13), 9), ((1, 40, 41), 130)]


@pytest.mark.parametrize("length", [1, 2, 8, 37])
@pytest.mark.parametrize("reverse", [False, True])
def test_affine_scan_matches_a_loop(length, reverse):
    slope, offset = normal(2, length, 3), normal(2, length, 3, seed=1)
    expected, x = torch.empty_like(offset), 0.0
    for t in range(length)[:: -1 if reverse else 1]:
        expected[:, t] = x = slope[:, t] * x + offset[:, t]
    torch.testing.assert_close(recursion.affine_scan(slope, offset, reverse), expected)


@pytest.mark.parametrize("length", [1, 2, 8, 37])
def test_matrix_scan_matches_a_loop(length):
    slope, offset = normal(2, length, 3, 3) / 2, normal(2, length, 3, 2, seed=1)
    expected, x = torch.empty_like(offset), torch.zeros_like(offset[:, 0])
    for t in range(length):
        expected[:, t] = x = slope[:, t] @ x + offset[:, t]
    torch.testing.assert_close(recursion.matrix_scan(slope)(offset), expected)


def test_lagged_values_reach_into_the_past():
    found = recursion.lagged(torch.tensor([[1.0, 2, 3]]), torch.tensor([[-1.0, 0]]), (1, 2))
    assert found.tolist() == [[[0, -1], [1, 0], [2, 1]]]


@pytest.mark.parametrize(("lags", "length"), CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scan_and_op_match_a_dense_solve(lags, length, dtype):
    terms, drive = (0.3 * normal(7, length, len(lags))).to(dtype), normal(7, length).to(dtype)
    matrix = dense(terms, lags)
    expected = torch.linalg.solve(matrix, drive[..., None])
    torch.testing.assert_close(recursion.solve_lagged(terms, lags, drive[..., None]), expected)
    torch.testing.assert_close(solve(terms, lags, drive), expected[..., 0])
    transposed = torch.linalg.solve(matrix.mT, drive[..., None])[..., 0]
    torch.testing.assert_close(lagged_recursion(terms, drive, lags, True), transposed)


LAGS = (1, 3, 3, 9)


def inputs(dtype=torch.float64):
    terms, drive = 0.4 * normal(2, 7, len(LAGS)), normal(7, 2, seed=1).T
    return terms.to(dtype).requires_grad_(), drive.to(dtype).requires_grad_()


@pytest.mark.parametrize(("transpose", "dtype"), [(False, torch.float32), (True, torch.float64)])
def test_opcheck(transpose, dtype):
    terms, drive = inputs(dtype)
    terms = terms.detach().movedim(-1, 0).requires_grad_()
    results = torch.library.opcheck(custom.lagged_recursion, (terms, drive, LAGS, transpose))
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("transpose", [False, True])
def test_gradcheck_of_the_registered_derivative(transpose):
    def function(terms, drive):
        return lagged_recursion(terms, drive, LAGS, transpose)

    assert gradcheck(function, inputs())
    assert gradgradcheck(function, inputs())


def test_gradcheck_in_both_modes_and_to_second_order():
    def function(terms, drive):
        return solve(terms, LAGS, drive)

    assert gradcheck(function, inputs(), check_forward_ad=True)
    assert gradgradcheck(function, inputs(), check_fwd_over_rev=True)


def test_func_transforms_match_those_of_a_dense_solve():
    def ours(terms, drive):
        return solve(terms, LAGS, drive).square().sum()

    def theirs(terms, drive):
        return (torch.linalg.inv(dense(terms, LAGS)) @ drive).square().sum()

    terms, drive = (x.detach() for x in inputs())
    func = torch.func
    for transform, arguments in (
        (lambda f: func.vmap(func.grad(f, (0, 1))), (terms, drive)),
        (lambda f: func.vmap(f, (None, 1)), (terms[0], drive.T)),
        (lambda f: func.grad(lambda a, b: func.vmap(f, (0, None))(a, b).sum()), (terms, drive[0])),
        (func.hessian, (terms[0], drive[0])),
    ):
        torch.testing.assert_close(transform(ours)(*arguments), transform(theirs)(*arguments))


def test_the_op_has_its_own_vmap_rule():
    terms, drives = inputs()[0], normal(2, 5, 7)
    found = torch.func.vmap(lambda d: lagged_recursion(terms, d, LAGS, False), 1)(drives)
    torch.testing.assert_close(found, solve(terms, LAGS, drives.movedim(1, 0)))


def test_empty_batches_and_half_precision():
    terms, drive = inputs()
    assert solve(terms[:0], LAGS, drive[:0]).shape == (0, 7)
    half = solve(terms.bfloat16(), LAGS, drive.bfloat16())
    assert half.dtype == torch.bfloat16
    torch.testing.assert_close(half.double(), solve(terms, LAGS, drive), atol=0.05, rtol=0.05)


def test_the_op_refuses_what_its_kernel_cannot_index():
    terms, drive = inputs()
    with pytest.raises(ValueError, match=r"\[4, lane, time\].*\(4, 2, 6\) and \(2, 7\)"):
        lagged_recursion(terms[:, 1:], drive, LAGS, False)
    with pytest.raises(ValueError, match="lags of 1 or more"):
        lagged_recursion(terms, drive, (1, 2, 3, -1), False)
    with pytest.raises(TypeError, match="got torch.float32 and torch.float64"):
        lagged_recursion(terms.float(), drive, LAGS, False)
