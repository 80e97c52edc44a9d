"""Invariant zeros of a balanced system."""

import numpy as np
from scipy.linalg import eigvals

from tieline.arrays import Array, Complex, Mask
from tieline.design.linalg import RANK_TOLERANCE, modes_beyond, split_by_rank, unobservable_subspace
from tieline.design.system import System

# A mode this close to the circle takes a million frames to die out, which is never in practice.
CIRCLE_TOLERANCE = 1e-6
# Rounding scatters a triple root by about the cube root of the machine epsilon.
CLUSTER_RADIUS = 1e-4


def invariant_zeros(system: System) -> tuple[Complex, int]:
    """The points where [[A - zI, G], [C, H]] loses rank, and the normal rank of P.

    Method of Emami-Naeini and Van Dooren (Automatica 18, 1982): orthogonal deflation of the pencil and of
    its transpose until H is invertible, then a generalised eigenvalue problem.
    """
    A, G, C, H = _deflate(system)
    A, G, C, H = _deflate(System(A.T, C.T, G.T, H.T))
    n = len(A)
    if n == 0:
        return np.zeros(0, complex), len(H)
    kernel = np.linalg.qr(np.hstack([C, H]).T, mode="complete")[0][:, len(H) :]
    zeros: Complex = eigvals(np.hstack([A, G]) @ kernel[:, :n], kernel[:n, :n])
    return zeros[np.isfinite(zeros)], len(H)


def _deflate(system: System) -> System:
    """A system with the same zeros whose H has full row rank."""
    A, G, C, H = system
    while True:
        direct, indirect = split_by_rank(H.T)
        # Outputs without feedthrough pin these states at zero; their own equations become outputs.
        pinned, free = split_by_rank(indirect.T @ C)
        C, H = direct.T @ C, direct.T @ H
        if not pinned.size:
            return System(A, G, C, H)
        C, H = np.vstack([pinned.T @ A, C]) @ free, np.vstack([pinned.T @ G, H])
        A, G = free.T @ A @ free, free.T @ G


def on_circle(points: Complex) -> Mask:
    """Also true for a repeated root that rounding has scattered around the circle."""
    near = np.abs(points[:, None] - points) < CLUSTER_RADIUS
    centres = near @ points / near.sum(axis=1)
    marked: Mask = np.minimum(np.abs(np.abs(points) - 1), np.abs(np.abs(centres) - 1)) < CIRCLE_TOLERANCE
    return marked


def outside_circle(points: Complex) -> Mask:
    return (np.abs(points) > 1) & ~on_circle(points)


def undetectable_modes(A: Array, C: Array, tolerance: float = RANK_TOLERANCE) -> tuple[Array, Array]:
    """X and Z with A X = X Z and C X = 0, for the hidden modes on or outside the circle.

    The Schur form comes first because a staircase over all n states would lose them in rounding.
    """
    X, Z = modes_beyond(A, 1 - CLUSTER_RADIUS)
    hidden = unobservable_subspace(Z, C @ X, tolerance)
    X, Z = X @ hidden, hidden.T @ Z @ hidden
    values = np.linalg.eigvals(Z).astype(complex)
    lasting = np.abs(values[on_circle(values) | outside_circle(values)])
    basis, Z = modes_beyond(Z, lasting.min(initial=np.inf) - CIRCLE_TOLERANCE / 2)
    return X @ basis, Z


def describe(points: Complex) -> str:
    """The points as text, a conjugate pair once."""
    texts = [
        f"{z.real:.5g}" if abs(z.imag) < CLUSTER_RADIUS else f"{z.real:.5g} ± {z.imag:.5g}j"
        for z in points
        if z.imag > -CLUSTER_RADIUS
    ]
    return ", ".join(texts[:8]) + (", ..." if len(texts) > 8 else "")
