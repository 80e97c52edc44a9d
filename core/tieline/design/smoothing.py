"""The fixed-lag smoother that turns live estimates into settled ones.

Each frame leaves a signal g = [f; e]: its estimate of f and its whitened innovation. A backward pass
over the frames after t carries b = [the smoother's adjoint; the inner factor's state]:

    b[k] = carry b[k+1] + entry g[k]
    [x; d][t] = [live x; H_i' f][t] + readout b[t+1]

The second half of b is the inner factor run backwards, which is stable. Starting from b = 0 at frame
t + lag gives the exact fixed-lag estimate.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tieline.arrays import Array
from tieline.design.gain import Gain
from tieline.design.model import FilterModel


class Backward(NamedTuple):
    carry: Array
    entry: Array
    readout: Array

    @classmethod
    def of(cls, model: FilterModel, gain: Gain) -> "Backward":
        n, size = model.n, len(gain.root)
        A_i, _, C_i, _ = model.inner
        covariance = gain.root @ gain.root.T
        into_inner = C_i.T / model.input_scale
        carry = np.zeros((size + len(A_i),) * 2)
        carry[:size, :size] = gain.closed_loop(model).T
        carry[size:, :size], carry[size:, size:] = into_inner @ covariance[n:], A_i.T
        entry = np.zeros((len(carry), size - n + len(gain.whitener)))
        entry[:size, size - n :] = (gain.whitener @ model.C @ gain.transition).T
        entry[size:, : size - n] = into_inner
        readout = np.vstack([covariance[:n], present_input(model) @ covariance[n:]])
        return cls(carry, entry, np.hstack([readout, blind_readout(model)]))

    def taps(self, count: int) -> Array:
        """For a constant gain: entry k is the weight of g[t+k+1] in [x; d][t]."""
        return markov(self.readout, self.carry, self.entry, count)


def present_input(model: FilterModel) -> Array:
    """The weight of f[t] in d[t]."""
    return model.input_scale[:, None] * model.inner.H.T / model.input_scale


def blind_readout(model: FilterModel) -> Array:
    """The weight of the inner state x_i[t+1], which only later frames reveal, in [x; d][t]."""
    return np.vstack([model.T @ model.inner.A.T, model.input_scale[:, None] * model.inner.G.T])


def blind_taps(model: FilterModel, count: int) -> Array:
    """Entry k is the weight of the true f[t+k+1] in the true [x; d][t]."""
    return markov(blind_readout(model), model.inner.A.T, model.inner.C.T / model.input_scale, count)


def markov(left: Array, step: Array, right: Array, count: int) -> Array:
    """left step^k right for k below `count`, stacked along the first axis."""
    terms = np.empty((count, len(left), right.shape[1]))
    for k in range(count):
        terms[k] = left @ right
        right = step @ right
    return terms


def as_kernel(taps: Array) -> Array:
    """Taps laid out for `slide`."""
    return np.ascontiguousarray(taps.transpose(0, 2, 1)).reshape(-1, taps.shape[1])


def slide(kernel: Array, rows: Array) -> Array:
    """Row t of the result is the sum of taps[k] rows[t+k], for every t whose window is complete."""
    flat = rows.ravel()
    if len(flat) == len(kernel):
        single: Array = flat.dot(kernel)
        return single[None]
    windows = sliding_window_view(flat, len(kernel))[:: rows.shape[1]]
    # The windows overlap in memory, so the product copies them: a slice at a time bounds that copy.
    batch = max(1, 2**17 // len(kernel))
    return np.vstack([windows[at : at + batch].copy() @ kernel for at in range(0, len(windows), batch)])
