"""The class readout: output neurons that integrate and never fire."""

import numpy as np
import torch
from torch import Tensor


def readout_curve(membrane: Tensor, gain: float, steps: int, arrivals: int, at: int | None) -> Tensor:
    """Return what a weight of 1 mV adds to a logit if it arrives at each step, as float64 `[runs, arrivals]`.

    A logit is `gain` times the voltage above rest, in units of the threshold: its mean over the trial's `steps`, or its
    value at the step `at`. `membrane` is `[runs, 6]`, the fields of `Membrane`.
    """
    decay, threshold, _, pulse_gain, current_gain, current_decay = membrane.double().numpy().T
    last = steps - 1 if at is None else at
    curve, grad_voltage, grad_current = np.zeros((max(arrivals, last + 1), len(decay))), 0 * decay, 0 * decay
    for t in range(last, -1, -1):
        grad_current = grad_voltage * current_gain + grad_current * current_decay
        grad_voltage = grad_voltage * decay + gain / threshold * (1 / steps if at is None else t == at)
        curve[t] = grad_voltage * pulse_gain + grad_current
    return torch.from_numpy(np.where(curve < 1e-20, 0, curve)[:arrivals].T.copy())  # denormals would be slow
