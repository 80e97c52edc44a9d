"""The inner-outer factorisation P = P_o P_i, in discrete time and for any delay structure.

P_o = (A, G_o, C, H_o) keeps the plant's A and C. P_i = (A_i, G_i, C_i, H_i) is all-pass, with
[[A_i, G_i], [C_i, H_i]] orthogonal and P_i(1) = I. The states are related by x = x_o + T x_i.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from tieline.arrays import Array, Complex
from tieline.design.linalg import split_by_rank, stationary_root
from tieline.design.system import System
from tieline.design.zeros import undetectable_modes


class Factor(NamedTuple):
    outer: System
    inner: System
    T: Array

    @classmethod
    def trivial(cls, system: System) -> "Factor":
        return cls(system, System.identity(system.G.shape[1]), np.zeros((len(system.A), 0)))

    def peel(self, step: System, X: Array) -> "Factor":
        """Move the all-pass `step`, whose state adds X x_step to the plant's, into the inner factor."""
        A, G, C, H = self.outer
        outer = System(A, A @ X @ step.C.T + G @ step.H.T, C, C @ X @ step.C.T + H @ step.H.T)
        return Factor(outer, self.inner.then(step), np.hstack([self.T, X]))


class ZeroDirections(NamedTuple):
    """Motion that the outputs do not show: A X + G U = X Z and C X + H U = 0."""

    X: Array
    U: Array
    Z: Array

    @property
    def zeros(self) -> Complex:
        return np.linalg.eigvals(self.Z).astype(complex)


def peel_delays(system: System, normal_rank: int) -> Factor:
    """Advance the inputs that have no feedthrough, a frame at a time, until H has the rank of P."""
    factor = Factor.trivial(system)
    for _ in range(len(system.A)):
        direct, delayed = split_by_rank(factor.outer.H)
        if direct.shape[1] >= normal_rank:
            break
        count = delayed.shape[1]
        step = System(np.zeros((count, count)), delayed.T, delayed, direct @ direct.T)
        factor = factor.peel(step, factor.outer.G @ delayed)
    return factor


def lasting_zeros(system: System) -> ZeroDirections:
    """The zeros on or outside the circle, for H of full column rank.

    They are the undetectable modes of (A - G H^+ C, N' C), where N spans the left null space of H.
    """
    A, G, C, H = system
    m = H.shape[1]
    basis, triangle = np.linalg.qr(H, mode="complete")
    feedback = -solve_triangular(triangle[:m], basis[:, :m].T @ C)
    X, Z = undetectable_modes(A + G @ feedback, basis[:, m:].T @ C)
    return ZeroDirections(X, feedback @ X, Z)


def peel_zeros(factor: Factor, directions: ZeroDirections) -> Factor:
    """Mirror the zeros outside the circle to their inverses, and normalise so that P_i(1) = I."""
    X, U, Z = directions
    if count := len(Z):
        A_i = np.asarray(np.linalg.inv(Z).T, np.float64)
        G_i = A_i @ U.T
        # In the basis where the Gramian of (A_i, G_i) is I, the rows of [A_i, G_i] are orthonormal.
        root = stationary_root(A_i, G_i, np.ones(count))
        top = solve_triangular(root, np.hstack([A_i @ root, G_i]), lower=True)
        left, _, right = np.linalg.svd(top)
        top, bottom = left @ right[:count], right[count:]
        step = System(top[:, :count], top[:, count:], bottom[:, :count], bottom[:, count:])
        factor = factor.peel(step, solve_triangular(root, X.T, lower=True).T)
    turn = factor.inner.at(1.0).real.T
    m = len(turn)
    return factor.peel(System.identity(m)._replace(H=turn), np.zeros((len(X), 0)))
