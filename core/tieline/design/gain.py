"""One step of the square-root covariance recursion, for any set of channels and any input prior."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tieline.arrays import Array, Mask
from tieline.design.linalg import triangular_root, variances
from tieline.design.model import FilterModel, InputPrior


@dataclass(frozen=True, eq=False)
class Channels:
    """The outputs that arrived, mixed so that the first `parity` mixes do not depend on f."""

    model: FilterModel
    present: Mask
    mix: Array
    parity: int

    @classmethod
    def of(cls, model: FilterModel, present: Mask) -> "Channels":
        scaled = np.diag(1 / np.sqrt(variances(model.noise_root)))[present]
        basis, singular, _ = np.linalg.svd(scaled @ model.C @ model.E * model.input_scale)
        rank = int((singular > 1e-13 * singular.max(initial=0.0)).sum())
        mix = np.concatenate([basis[:, rank:].T, basis[:, :rank].T]) @ scaled
        return cls(model, present, mix, len(mix) - rank)

    @cached_property
    def solver(self) -> Array:
        """The gain that spends the other mixes on solving for f. C E must have full column rank."""
        rest = self.mix[self.parity :]
        gain: Array = self.model.E @ np.linalg.solve(rest @ self.model.C @ self.model.E, rest)
        return gain

    @cached_property
    def implied(self) -> Mask:
        """The outputs that arrived, and those whose response to f follows from theirs."""
        response = self.model.C @ self.model.E * self.model.input_scale
        seen = np.linalg.qr((self.mix[self.parity :] @ response).T)[0]
        unseen = variances(response - response @ seen @ seen.T)
        return self.present | (unseen <= 1e-12 * variances(response))


@dataclass(frozen=True, eq=False)
class Gain:
    """How one frame is used. With the innovation nu = y - C s_predicted:

        s = s_predicted + K nu        e = whitener nu        cov(error of s) = root root'

    `root` is the filter's own belief, and `real_root` what the error is for an input of realistic size.

    K and the p x p `whitener` have zero columns for absent channels. The entries of e are independent with
    unit variance (or zero), and the first `parity` of them test the frame whatever the input does.
    """

    present: Mask
    transition: Array
    K: Array
    whitener: Array
    parity: int
    root: Array
    real_root: Array

    @cached_property
    def variance(self) -> Array:
        """Of the real error of s."""
        return variances(self.real_root)

    @cached_property
    def channel_count(self) -> int:
        return int(np.count_nonzero(self.present))

    def closed_loop(self, model: FilterModel) -> Array:
        return self.transition - self.K @ (model.C @ self.transition)


def next_gain(model: FilterModel, root: Array, prior: InputPrior, channels: Channels) -> Gain:
    """The gain for a frame, from the root of the error covariance after the frame before."""
    transition = model.transition(prior.persistence)
    return measure(model, transition, transition @ root, prior, channels)


def with_real_error(model: FilterModel, gain: Gain, carried: Array, real_input: Array) -> Gain:
    """Joseph's form, which holds for any gain. `carried` is the real error that the frame inherits."""
    spread = np.hstack([model.E @ real_input, carried, model.process_root])
    return replace(
        gain, real_root=triangular_root(spread - gain.K @ (model.C @ spread), gain.K @ model.noise_root)
    )


def measure(
    model: FilterModel, transition: Array, carried: Array, prior: InputPrior, channels: Channels
) -> Gain:
    """The array algorithm; `carried` and the new noise make `spread`, a root of the predicted covariance:

        [C spread  R^1/2]  triangularises to  [S^1/2    0  ]
        [  spread    0  ]                     [K S^1/2 root]

    With no prior on eta, the channels' `solver` is applied first and only the parity mixes are left.
    """
    of_input = [] if prior.root is None else [model.E.dot(prior.root)]
    size, p = len(carried), len(channels.present)
    error = np.concatenate([*of_input, carried, model.process_root, np.zeros((size, p))], axis=1)
    innovation = model.C.dot(error)
    innovation[:, -p:] = model.noise_root
    mix = channels.mix
    if prior.root is None:
        error -= channels.solver.dot(innovation)
        mix = mix[: channels.parity]
    used, whitener = len(mix), np.zeros((p, p))
    post = triangular_root(np.concatenate([mix.dot(innovation), error]))
    if used:
        whitener[:used] = lapack.dtrtrs(post[:used, :used], mix, lower=True)[0]
    K = post[used:, :used].dot(whitener[:used])
    if prior.root is None:
        K += channels.solver
    root = post[used:, used:].copy()
    return Gain(channels.present, transition, K, whitener, channels.parity, root, root)
