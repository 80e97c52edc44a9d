"""The one model that every method filters, in the plant's own units.

Its state is s = [x_o + T C_i' f; f]: the part of x that the past reveals, and the input of the outer
factor. Making f a state removes the feedthrough, and with it every cross term of the filter:

    f[t] = persistence f[t-1] + eta[t]
    s[t] = A0 s[t-1] + E f[t] + B u[t-1] + N w[t-1]
    y[t] = C s[t] + D u[t] + v[t]

The methods differ only in the prior of eta: see `InputPrior`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from tieline.arrays import Array
from tieline.design.factor import Factor
from tieline.design.linalg import psd_root
from tieline.design.system import Balanced, System
from tieline.plant import Plant


class InputPrior(NamedTuple):
    """What is assumed of f. `root` is a root of cov eta, or None to assume nothing (SISE).

    outer, sise: (0, None).  high_d: (0, sqrt(V)).  random_walk: (1, step).
    Where `root` is a device rather than a belief, as V is, `real_root` gives the size that error bars assume.
    """

    persistence: float
    root: Array | None
    real_root: Array | None = None


@dataclass(frozen=True, eq=False)
class FilterModel:
    A0: Array
    E: Array
    B: Array
    C: Array
    D: Array
    process_root: Array
    noise_root: Array
    # The inner factor from d / input_scale to f / input_scale, and T from its state to x.
    inner: System
    T: Array
    input_scale: Array
    # A natural size for each entry of s, for the steps that depend on scaling.
    unit: Array

    @classmethod
    def of(cls, plant: Plant, balanced: Balanced, factor: Factor, Q: Array) -> "FilterModel":
        n, m = plant.G.shape
        outer = in_plant_units(factor.outer, plant, balanced)
        T = balanced.state_unit[:, None] * factor.T
        seen = T @ factor.inner.C.T / plant.input_scale

        def padded(rows: Array) -> Array:
            return np.vstack([rows, np.zeros((m, rows.shape[1]))])

        return cls(
            A0=padded(np.hstack([plant.A, outer.G - plant.A @ seen])),
            E=np.vstack([seen, np.eye(m)]),
            B=padded(plant.B),
            C=np.hstack([plant.C, outer.H - plant.C @ seen]),
            D=plant.D,
            process_root=padded(psd_root(Q) if n else Q),
            noise_root=cholesky(plant.R, lower=True),
            inner=factor.inner,
            T=T,
            input_scale=plant.input_scale,
            unit=np.concatenate([balanced.state_unit, plant.input_scale]),
        )

    @property
    def n(self) -> int:
        return len(self.T)

    def transition(self, persistence: float) -> Array:
        """The matrix from s[t-1] to the mean of s[t]."""
        matrix = self.A0.copy()
        matrix[:, self.n :] += persistence * self.E
        return matrix


def in_plant_units(system: System, plant: Plant, balanced: Balanced) -> System:
    return system.in_units(1 / balanced.state_unit, 1 / plant.input_scale, 1 / balanced.output_unit)
