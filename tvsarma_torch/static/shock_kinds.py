"""Pulses and shifts as regressors.

A series' shocks are ``[slot, 2]`` whole numbers: each one's step, counted from the series' own
start, and its kind. A slot that the series does not use is `EMPTY` in both.
"""

import numpy as np

KINDS = ("pulse", "shift")
PULSE, SHIFT, EMPTY = 0, 1, -1


def shock_columns(shocks: np.ndarray, length: int) -> np.ndarray:
    """``[..., step, slot]``: a pulse is one at its step, and a shift from its step on."""
    step, kind = shocks[..., None, :, 0], shocks[..., None, :, 1]
    steps = np.arange(length)[:, None]
    return ((steps == step) | ((steps > step) & (kind == SHIFT))).astype(np.float64)
