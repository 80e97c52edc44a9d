"""One step of the square-root covariance recursion, for any set of channels and any input prior."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tieline.arrays import Array, Mask
from tieline.design.linalg import triangular_root
from tieline.design.model import FilterModel, InputPrior


class Channels(NamedTuple):
    """The outputs that arrived, mixed so that the first `parity` mixes do not depend on f."""

    present: Mask
    mix: Array
    parity: int
    C: Array
    noise_root: Array

    @classmethod
    def of(cls, model: FilterModel, present: Mask) -> "Channels":
        scaled = np.diag(1 / np.linalg.norm(model.noise_root, axis=1))[present]
        basis, singular, _ = np.linalg.svd(scaled @ model.C @ model.E * model.input_scale)
        rank = int((singular > 1e-13 * singular.max(initial=0.0)).sum())
        mix = np.vstack([basis[:, rank:].T, basis[:, :rank].T]) @ scaled
        return cls(present, mix, len(mix) - rank, mix @ model.C, mix @ model.noise_root)


@dataclass(frozen=True, eq=False)
class Gain:
    """How one frame is used. With the innovation nu = y - C s_predicted:

        s = s_predicted + K nu        e = whitener nu        cov(error of s) = root root'

    K and the p x p `whitener` have zero columns for absent channels. The entries of e are independent with
    unit variance (or zero), and the first `parity` of them test the frame whatever the input does.
    """

    present: Mask
    transition: Array
    K: Array
    whitener: Array
    parity: int
    root: Array

    def closed_loop(self, model: FilterModel) -> Array:
        return self.transition - self.K @ (model.C @ self.transition)


def next_gain(model: FilterModel, root: Array, prior: InputPrior, channels: Channels) -> Gain:
    """The gain for a frame, from the root of the error covariance after the frame before."""
    transition = model.transition(prior.persistence)
    return measure(model, transition, np.hstack([transition @ root, model.process_root]), prior, channels)


def measure(
    model: FilterModel, transition: Array, spread: Array, prior: InputPrior, channels: Channels
) -> Gain:
    """The array algorithm; `spread` is a root of the predicted covariance, eta aside:

        [C spread  R^1/2]  triangularises to  [S^1/2    0  ]
        [  spread    0  ]                     [K S^1/2 root]

    With no prior on eta, the mixes that depend on it are first spent on solving for it, which needs
    C E of full column rank.
    """
    if prior.root is not None:
        spread = np.hstack([model.E @ prior.root, spread])
    size, p = len(spread), len(channels.present)
    innovation = np.hstack([channels.C @ spread, channels.noise_root])
    error = np.hstack([spread, np.zeros((size, p))])
    used, K = len(innovation), np.zeros((size, p))
    if prior.root is None:
        used = channels.parity
        solver = model.E @ np.linalg.inv(channels.C[used:] @ model.E)
        error -= solver @ innovation[used:]
        K = solver @ channels.mix[used:]
    post = triangular_root(np.vstack([innovation[:used], error]))
    whitener = np.zeros((p, p))
    if used:
        whitener[:used] = lapack.dtrtrs(post[:used, :used], channels.mix[:used], lower=True)[0]
    K += post[used:, :used] @ whitener[:used]
    return Gain(channels.present, transition, K, whitener, channels.parity, post[used:, used:].copy())
