"""A solved network, whatever file it came from.

Quantities are per unit on the system base, and angles are radians. Buses are named by their identifiers in
the case, as text. Only the known buses and their neighbours need be present and right.
"""

import cmath
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

# Per unit. A branch of no impedance gets this reactance, which does not yet drown its neighbours in rounding.
LEAST_IMPEDANCE = 1e-5
# With less R / |Z|, even a tenth more resistance turns the current by less than a sensor's angle is off.
_LOSSLESS = 0.02


@dataclass(frozen=True)
class Bus:
    """`kv` is the base voltage. The solved `angle` need not lie within one turn."""

    kv: float
    magnitude: float
    angle: float
    area: str | None = None
    zone: str | None = None
    name: str = ""

    @property
    def voltage(self) -> complex:
        return cmath.rect(self.magnitude, self.angle)


@dataclass(frozen=True)
class Branch:
    """A line or transformer as a two-port: the current into it at `buses[i]` is `admittance[i] @ V`."""

    buses: tuple[str, str]
    admittance: tuple[tuple[complex, complex], tuple[complex, complex]]
    in_service: bool = True
    identifier: str | None = None  # The circuit's id in a raw file.

    @property
    def lossy_share(self) -> complex:
        """`R / Z` of its series impedance, or 0 if that is next to nothing."""
        # Whatever the tap, Y12 Y21 has twice the angle of 1 / Z, and R / Z = (1 + exp(-2j angle(Z))) / 2.
        share = (1 + cmath.rect(1.0, cmath.phase(self.admittance[0][1] * self.admittance[1][0]))) / 2
        return share if abs(share) > _LOSSLESS else 0j


@dataclass(frozen=True)
class Load:
    """The power drawn at the solved voltage, in parts that go with its square, with it, and not at all.

    A dynamics file picks loads by bus and `identifier`, or by area, zone or owner. What stands in for
    something else, such as distributed generation, has none of these.
    """

    bus: str
    impedance: complex = 0j
    current: complex = 0j
    power: complex = 0j
    identifier: str | None = None
    area: str | None = None
    zone: str | None = None
    owner: str | None = None


@dataclass(frozen=True)
class Shunt:
    """It draws the current `admittance * V`."""

    bus: str
    admittance: complex


@dataclass(frozen=True)
class Unit:
    """A generator in service, named like `G7` or `G7_2`, with its solved output and its rating in MVA.

    One that has no dynamic models holds its active power and its bus's voltage.
    """

    name: str
    bus: str
    power: complex
    mva: float
    machine: tuple[str, str] | None = None  # The bus and the id by which a dynamics file names it.
    impedance: complex = 0j  # The source impedance of a raw file, on `mva`.
    is_swing: bool = False

    @property
    def site(self) -> str:
        """Its bus in the case. That is not `bus` if a step-up transformer in its record lies between."""
        return self.machine[0] if self.machine else self.bus


@dataclass(frozen=True)
class Tie:
    """Solved power that enters a bus from something that the plant does not model.

    `far` and `circuit` say where a branch leads. `source` names a generator that has no usable model.
    """

    bus: str
    power: complex
    far: str | None = None
    circuit: int | None = None
    source: str | None = None


@dataclass(frozen=True)
class Network:
    """Everything is in the case's order, and in service unless it is a branch.

    `ties` are those that are no branch: DC terminals, infinite buses, and flows that the user gave.
    """

    mva: float
    frequency: float
    buses: Mapping[str, Bus]
    branches: Sequence[Branch]
    loads: Sequence[Load]
    shunts: Sequence[Shunt]
    units: Sequence[Unit]
    ties: Sequence[Tie] = ()
    idle: Collection[tuple[str, str]] = ()  # `Unit.machine` of the generators that are out of service.
    group_names: Mapping[tuple[str, str], str] = field(
        default_factory=dict
    )  # Of ("area", "1"), ("zone", "4")

    def circuits(self) -> Iterator[tuple[Branch, int | None]]:
        """Each branch with its place among parallel ones, counting those out of service; None if alone."""
        parallel = Counter(frozenset(branch.buses) for branch in self.branches)
        seen: Counter[frozenset[str]] = Counter()
        for branch in self.branches:
            corridor = frozenset(branch.buses)
            seen[corridor] += 1
            yield branch, seen[corridor] if parallel[corridor] > 1 else None

    def power_into(self, branch: Branch, end: int) -> complex:
        """`S = V conj(I)` at one end, 0 or 1, from the solved voltages."""
        voltages = [self.buses[bus].voltage for bus in branch.buses]
        current = sum(
            entry * voltage for entry, voltage in zip(branch.admittance[end], voltages, strict=True)
        )
        return voltages[end] * current.conjugate()
