"""State-space systems, and the scaling that makes rank decisions independent of units."""

from typing import NamedTuple

import numpy as np

from tieline.arrays import Array, Complex
from tieline.design.linalg import spectral_radius
from tieline.plant import Plant


class System(NamedTuple):
    """P(z) = H + C (zI - A)^-1 G."""

    A: Array
    G: Array
    C: Array
    H: Array

    @classmethod
    def identity(cls, size: int) -> "System":
        return cls(np.zeros((0, 0)), np.zeros((0, size)), np.zeros((size, 0)), np.eye(size))

    def at(self, z: complex) -> Complex:
        states = np.linalg.solve(z * np.eye(len(self.A)) - self.A, self.G)
        return np.asarray(self.H + self.C @ states, np.complex128)

    def then(self, second: "System") -> "System":
        """This system feeding `second`; its states come first."""
        corner = np.zeros((len(self.A), len(second.A)))
        return System(
            np.block([[self.A, corner], [second.G @ self.C, second.A]]),
            np.vstack([self.G, second.G @ self.H]),
            np.hstack([second.H @ self.C, second.C]),
            second.H @ self.H,
        )

    def in_units(self, state: Array, input: Array, output: Array) -> "System":
        """The system for x / state, d / input and y / output."""
        return System(
            self.A * state / state[:, None],
            self.G * input / state[:, None],
            self.C * state / output[:, None],
            self.H * input / output[:, None],
        )


class Balanced(NamedTuple):
    """A plant with inputs divided by `input_scale`, outputs of unit gain and states of even weight."""

    system: System
    state_unit: Array
    output_unit: Array
    # The standard deviation of the quietest output, in these units.
    least_noise: float


def balance(plant: Plant) -> Balanced:
    """Scale each state so that the inputs move it as much as it moves the outputs.

    Both are measured by Gramian diagonals over a short horizon, so the result is the same whatever
    units the document uses.
    """
    A = plant.A / max(1.0, spectral_radius(plant.A))
    G, H = plant.G * plant.input_scale, plant.H * plant.input_scale
    noise = np.sqrt(np.diag(plant.R))
    reach = _energy(A, G)
    gain = np.sqrt(plant.C**2 @ reach**2 + (H**2).sum(axis=1))
    best = float((gain / noise).max()) or 1.0
    # An output that the inputs reach only through rounding must not be blown up to unit gain.
    output_unit = _power_of_two(np.where(gain / noise > 1e-14 * best, gain, noise * best))
    state_unit = _power_of_two(_state_units(A, G, plant.C / output_unit[:, None]))
    system = System(plant.A, plant.G, plant.C, plant.H)
    scaled = system.in_units(state_unit, plant.input_scale, output_unit)
    return Balanced(scaled, state_unit, output_unit, float((noise / output_unit).min()))


def _energy(A: Array, G: Array) -> Array:
    """The root of the diagonal of the sum of A^k G G' A'^k over at least n steps."""
    total = np.zeros(len(A))
    for _ in range(max(len(A), 16)):
        total += (G**2).sum(axis=1)
        G = A @ G
    return np.sqrt(total)


def _state_units(A: Array, G: Array, C: Array) -> Array:
    reach, sight = _energy(A, G), _energy(A.T, C.T)
    # Of a state that carries nothing from input to output, one side is zero or mere rounding.
    # It is lent a stand-in input or output, so that the other side sets its scale.
    idle = reach * sight < 1e-13
    seen = sight * (reach.max(initial=0.0) or 1.0) > reach * sight.max(initial=0.0)
    moved = ~seen & (reach > 0)
    guess = np.ones(len(A))
    guess[seen], guess[moved] = 1 / sight[seen], reach[moved]
    reach = _energy(A, np.hstack([G, np.diag(guess)[:, idle & ~moved]]))
    sight = _energy(A.T, np.hstack([C.T, np.diag(1 / guess)[:, idle & ~seen]]))
    return np.sqrt(reach / sight)


def _power_of_two(values: Array) -> Array:
    """Scaling by these adds no rounding."""
    return np.exp2(np.round(np.log2(values)))
