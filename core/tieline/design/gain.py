"""One step of the square-root covariance recursion, for any set of channels and any input prior.

The design iterates this step to its fixed point, and the kernel takes it for each frame after a loss.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tieline.arrays import Array, Mask
from tieline.design.model import FilterModel, InputPrior
from tieline.kernel import Marks, Matrix, compiled
from tieline.kernel.matrices import (
    above,
    add_product,
    beside,
    copied,
    copy_into,
    left_singular,
    lower_root,
    product,
    solve_lower,
    variances,
    zeros,
)

# Relative to the largest singular value. A weaker response of the outputs to f is rounding.
_NO_RESPONSE = 1e-13


@dataclass(frozen=True, eq=False)
class Channels:
    """The outputs that arrived, mixed so that the first `parity` mixes do not depend on f."""

    model: FilterModel
    present: Mask
    mix: Array
    parity: int

    @classmethod
    def of(cls, model: FilterModel, present: Mask) -> "Channels":
        return cls(model, present, *mix_channels(model, present))

    def solver(self, prior: InputPrior) -> Array:
        """With no prior on f, the gain that spends the other mixes on solving for it; else it has no rows.

        C E must then have full column rank.
        """
        return self._solver if prior.root is None else np.zeros((0, len(self.present)))

    @cached_property
    def _solver(self) -> Array:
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


def next_gain(model: FilterModel, root: Array, prior: InputPrior, channels: Channels) -> Gain:
    """The gain for a frame, from the root of the error covariance after the frame before."""
    transition = model.transition(prior.persistence)
    return gain_for(model, transition, transition @ root, prior, channels)


def gain_for(
    model: FilterModel, transition: Array, carried: Array, prior: InputPrior, channels: Channels
) -> Gain:
    """`carried` is a root of the covariance that the frame inherits."""
    spread = predicted_root(model, input_spread(model, prior.root), carried)
    K, whitener, root = measure(model, spread, channels.mix, channels.parity, channels.solver(prior))
    return Gain(channels.present, transition, K, whitener, channels.parity, root, root)


def input_spread(model: FilterModel, input_root: Array | None) -> Array:
    """What a root of cov eta adds to the root of the predicted covariance; no columns if there is none."""
    return model.E[:, :0] if input_root is None else model.E @ input_root


@compiled
def predicted_root(model: FilterModel, from_input: Matrix, carried: Matrix) -> Matrix:
    # P_predicted = E cov(eta) E' + transition P transition' + Q
    return beside(beside(from_input, carried), model.process_root)


@compiled
def closed_loop(model: FilterModel, error: Matrix, K: Matrix) -> Matrix:
    """(I - K C) error: what the update leaves of a predicted error. For the transition, that is F."""
    left = copied(error)
    add_product(left, -1.0, K, product(model.C, error))
    return left


@compiled
def mix_channels(model: FilterModel, present: Marks) -> tuple[Matrix, int]:
    """Rows that mix the outputs that are present, and how many of the first ones do not depend on f."""
    noise = variances(model.noise_root)
    scaled = zeros(len(present), len(present))
    count = 0
    for channel in range(len(present)):
        if present[channel]:
            scaled[count, channel] = 1 / math.sqrt(noise[channel])
            count += 1
    # U S V' = R^-1/2 C E input_scale; the columns of U beyond the rank span the parity space.
    response = product(product(scaled[:count], model.C), model.E)
    for row in range(count):
        for column in range(len(model.input_scale)):
            response[row, column] *= model.input_scale[column]
    basis, singular = left_singular(response)
    rank = 0
    while rank < len(singular) and singular[rank] > _NO_RESPONSE * singular[0]:
        rank += 1
    return product(above(basis[rank:], basis[:rank]), scaled[:count]), count - rank


@compiled
def measure(
    model: FilterModel, spread: Matrix, mix: Matrix, parity: int, solver: Matrix
) -> tuple[Matrix, Matrix, Matrix]:
    """K, the whitener and the new root, from a root `spread` of the predicted covariance (array algorithm):

        [C spread  R^1/2]  triangularises to  [S^1/2    0  ]
        [  spread    0  ]                     [K S^1/2 root]

    With no prior on eta, the `solver` of the channels is applied first and only the parity mixes are left.
    """
    size, width = spread.shape
    p = len(model.C)
    used = parity if len(solver) else len(mix)
    pre = zeros(used + size, width + p)
    error = pre[used:]
    copy_into(error[:, :width], spread)
    innovation = product(model.C, error)
    copy_into(innovation[:, width:], model.noise_root)
    add_product(pre[:used], 1.0, mix[:used], innovation)
    K = zeros(size, p)
    if len(solver):
        copy_into(K, solver)
        add_product(error, -1.0, solver, innovation)
    post = lower_root(pre)
    # whitener = S^-1/2 mix        K = solver + (K S^1/2) whitener
    whitener = solve_lower(post[:used, :used], mix[:used])
    add_product(K, 1.0, post[used:, :used], whitener)
    return K, above(whitener, zeros(p - used, p)), copied(post[used:, used:])


@compiled
def joseph_root(model: FilterModel, K: Matrix, spread: Matrix) -> Matrix:
    """A root of the error that any gain leaves, from a root `spread` of the predicted error."""
    # P = (I - K C) P_predicted (I - K C)' + K R K'
    return lower_root(beside(closed_loop(model, spread, K), product(K, model.noise_root)))
