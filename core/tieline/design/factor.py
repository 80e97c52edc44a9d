"""The inner-outer factorisation P = P_o P_i, in discrete time and for any delay structure.

P_o = (A, G_o, C, H_o) keeps the plant's A and C. P_i = (A_i, G_i, C_i, H_i) is all-pass, with
[[A_i, G_i], [C_i, H_i]] orthogonal and P_i(1) = I. The states are related by x = x_o + T x_i.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from tieline.arrays import Array, Complex
from tieline.design.linalg import RANK_TOLERANCE, stationary_root
from tieline.design.system import System
from tieline.design.zeros import undetectable_modes

# The relative error of matrices that were printed with six digits.
_ROUNDING = 1e-5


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


def peel_delays(system: System, normal_rank: int, tolerance: float = RANK_TOLERANCE) -> Factor:
    """Advance the inputs that have no feedthrough, a frame at a time, until H has the rank of P.

    A feedthrough up to `tolerance` counts as none if it is what rounding leaves of terms that cancel.
    """
    factor, terms = Factor.trivial(system), np.abs(system.H)
    for _ in range(len(system.A)):
        V = np.linalg.svd(factor.outer.H)[2].T
        rounding = _ROUNDING * np.linalg.norm(terms @ np.abs(V), axis=0)
        passes = np.linalg.norm(factor.outer.H @ V, axis=0) > np.clip(rounding, RANK_TOLERANCE, tolerance)
        if np.count_nonzero(passes) >= normal_rank:
            break
        direct, delayed, count = V[:, passes], V[:, ~passes], np.count_nonzero(~passes)
        step = System(np.zeros((count, count)), delayed.T, delayed, direct @ direct.T)
        X = factor.outer.G @ delayed
        terms = np.abs(system.C) @ np.abs(X @ delayed.T) + np.abs(factor.outer.H @ step.H)
        factor = factor.peel(step, X)
    return factor


def lasting_zeros(system: System, tolerance: float) -> ZeroDirections:
    """The zeros on or outside the circle, for H of full column rank.

    They are the undetectable modes of (A - G H^+ C, N' C), where N spans the left null space of H.
    """
    A, G, C, H = system
    m = H.shape[1]
    basis, triangle = np.linalg.qr(H, mode="complete")
    feedback = -solve_triangular(triangle[:m], basis[:, :m].T @ C)
    X, Z = undetectable_modes(A + G @ feedback, basis[:, m:].T @ C, tolerance)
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
