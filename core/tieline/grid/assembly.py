"""The equations of the known part: its models, and a current balance at each of its buses.

Voltages and currents are rectangular, in a frame that turns with the reference machine's rotor:

    phasor in the synchronous frame = (re + j im) exp(j (delta - delta0))

A common turn of all angles then changes nothing, however far the frequency is off nominal. The balances are
nearly linear in the voltages, and have no false root at zero. The ties' currents are the unknown inputs.

A part with no synchronous machine has no voltage of its own, as its inverters only follow the grid's. There
the boundary voltages are the unknown inputs, and the frame follows the angle of the first of them.
"""

import cmath
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from tieline.grid.algebra import Tree, add, evaluate, formula, multiply
from tieline.grid.cut import Cut
from tieline.grid.equations import Equations, Origin
from tieline.grid.models import Link, Terminal
from tieline.grid.network import Branch, Load
from tieline.grid.phasors import Phasor, total
from tieline.grid.request import Warn
from tieline.grid.wiring import Wired, finish_states, share_set_points, wire_models

# Per unit. It gives a bus that switching has cut off from every source a voltage, of zero.
_LEAKAGE = 1e-6
# Of the solved voltage. Below this, every load acts as an impedance, as no current can be infinite.
LOW_VOLTAGE = 0.7
# Seconds in which a disconnected machine's rotor angle, or a frame with no rotor, follows its bus.
_FOLLOWING = 0.1


class Circuit(NamedTuple):
    """One end of a branch, with the current that leaves bus `near` by it. A coupler has no `name`."""

    near: str
    far: str
    number: int | None
    current: Phasor
    name: str | None = None


class Demand(NamedTuple):
    """All the load of a bus: its solved power, and the names of its admittance `G - jB`."""

    power: complex
    conductance: str
    susceptance: str


class Part:
    """The equations of a cut, and its phasors in their terms.

    What may be measured or uncertain is for now a constant definition: `G1_status`, `L5_6_2_status`,
    `L5_6_2_admittance`, `L5_6_2_resistance`, `B7_load_size`, `B7_load_reactive`, and the models' set points
    and data.
    """

    def __init__(self, cut: Cut, period: float, warn: Warn) -> None:
        """`period` is the time between frames, in seconds. Raises GridModelError."""
        self.cut = cut
        self.equations = equations = Equations()
        self.devices = wire_models(equations, cut)
        self.set_points = share_set_points(equations, self.devices)
        self.reference = f"{cut.reference or 'frame'}_delta"
        equations.start.setdefault(self.reference, 0.0)
        turned = formula("delta - delta0", delta=self.reference, delta0=equations.start[self.reference])
        self.frame = equations.define("frame_angle", turned)

        self._drawn: dict[str, list[Phasor]] = defaultdict(list)
        self.voltages = {bus: self._add_bus(bus) for bus in cut.buses}
        self.tie_currents = {bus: self._add_ties(bus) for bus in cut.ties}
        self.circuits = [end for branch, number in cut.circuits for end in self._add_branch(branch, number)]
        self.unit_currents: dict[str, Phasor] = {}
        self.demands: dict[str, Demand] = {}
        self._add_flows()
        self._add_devices()
        self._add_loads()
        self._add_balances()
        if cut.reference is None:
            self._impose_voltages()

        # Half a frame lets the trapezoidal rule reach a limit in one step, with no overshoot.
        finish_states(equations, self.devices, period / 2, warn)
        self.values = equations.values()
        equations.check_steady(self.values)

    def _named(self, name: str, current: Phasor) -> Phasor:
        define = self.equations.define
        return Phasor(define(f"{name}_Ire", current.re), define(f"{name}_Iim", current.im))

    def _add_bus(self, name: str) -> Phasor:
        bus = self.cut.network.buses[name]
        real = f"B{name}_Vre"
        imaginary = f"B{name}_Vim"
        voltage = Phasor(real, imaginary)
        self.equations.start |= {real: bus.voltage.real, imaginary: bus.voltage.imag}
        self.equations.origins |= dict.fromkeys((real, imaginary), Origin(f"Bus '{name}'", None))
        self.equations.definitions[f"B{name}_v"] = voltage.magnitude()
        self.equations.definitions[f"B{name}_a"] = add(self.frame, self._angle_in_frame(name), bus.angle)
        return voltage

    def _angle_in_frame(self, bus: str) -> Tree:
        """Measured from its solved value, the angle wraps only half a turn away from that."""
        solved = self.cut.network.buses[bus].angle
        return Phasor(f"B{bus}_Vre", f"B{bus}_Vim").times(cmath.rect(1, -solved)).angle()

    def _add_ties(self, bus: str) -> Phasor:
        """`I = conj(S / V)` enters the bus."""
        solved = (
            sum(tie.power for tie in self.cut.ties[bus]) / self.cut.network.buses[bus].voltage
        ).conjugate()
        inputs = {f"B{bus}_Ire_rot": solved.real, f"B{bus}_Iim_rot": solved.imag}
        self.equations.inputs += inputs
        self.equations.start |= inputs
        self.equations.units |= dict.fromkeys(inputs, "pu")
        current = Phasor(*inputs)
        self._drawn[bus].append(current.times(-1))
        return current

    def _add_branch(self, branch: Branch, number: int | None) -> Iterable[Circuit]:
        """`I = status * (admittance - (resistance - 1) R / Z) (Y V)` leaves each end.

        `admittance` and `resistance` are factors on the case's values. The second acts to first order.
        """
        name = circuit_name(*branch.buses, number)
        status = self.equations.define(f"{name}_status", float(branch.in_service))
        admittance = self.equations.define(f"{name}_admittance", 1.0)
        excess = add(self.equations.define(f"{name}_resistance", 1.0), -1.0) if branch.lossy_share else 0.0
        # As in `through`, the factor is G - jB.
        G = multiply(status, add(admittance, multiply(-branch.lossy_share.real, excess)))
        B = multiply(status, multiply(branch.lossy_share.imag, excess))
        for end, row in enumerate(branch.admittance):
            near = branch.buses[end]
            far = branch.buses[1 - end]
            flow = total(
                self.voltages[bus].times(entry) for bus, entry in zip(branch.buses, row, strict=True)
            )
            current = self._named(circuit_name(near, far, number), flow.through(G, B))
            self._drawn[near].append(current)
            yield Circuit(near, far, number, current, name)

    def _admittance(self, device: Wired, terminal: Terminal) -> tuple[Tree, Tree]:
        """`G = P / v^2` and `B = Q / v^2`, so that the current drawn is `(G - jB) V`."""
        active, reactive = (
            formula("power / v**2", power=device.tree(source), v=f"B{terminal.bus}_v")
            for source in (terminal.active, terminal.reactive)
        )
        return active, reactive

    def _add_devices(self) -> None:
        injected = defaultdict(list)
        for device in self.devices:
            model = device.model
            for terminal in model.terminals if model.role != "load" else ():
                drawn = self.voltages[terminal.bus].through(*self._admittance(device, terminal))
                if model.unit:
                    injected[model.unit].append(drawn.times(-1))
                    continue
                self._drawn[terminal.bus].append(drawn)
                if len(model.terminals) == 2:
                    far = next(other.bus for other in model.terminals if other is not terminal)
                    self.circuits.append(Circuit(terminal.bus, far, None, drawn))
        for unit in self.cut.units:
            status = self.equations.define(f"{unit.name}_status", 1.0)
            self.unit_currents[unit.name] = self._named(unit.name, total(injected[unit.name]).scaled(status))
            self._drawn[unit.bus].append(self.unit_currents[unit.name].times(-1))

    def _add_loads(self) -> None:
        admittances = defaultdict(list)
        for load in self.cut.network.loads:
            if load.bus in self.voltages:
                admittances[load.bus].append(self._static_admittance(load))
        for device in self.devices:
            for terminal in device.model.terminals if device.model.role == "load" else ():
                admittances[terminal.bus].append(self._admittance(device, terminal))
        values = self.equations.values()
        for bus in self.cut.buses:
            G = add(*(conductance for conductance, _ in admittances[bus]))
            B = add(*(susceptance for _, susceptance in admittances[bus]))
            if (G, B) != (0, 0):
                self._add_demand(bus, G, B, complex(evaluate(G, values), evaluate(B, values)))

    def _static_admittance(self, load: Load) -> tuple[Tree, Tree]:
        solved = self.cut.network.buses[load.bus].magnitude
        ratio = formula("v0 / max(v, low * v0)", v0=solved, v=f"B{load.bus}_v", low=LOW_VOLTAGE)
        source = "(Z + I * ratio + P * ratio**2) / v0**2"
        G = formula(
            source, Z=load.impedance.real, I=load.current.real, P=load.power.real, ratio=ratio, v0=solved
        )
        B = formula(
            source, Z=load.impedance.imag, I=load.current.imag, P=load.power.imag, ratio=ratio, v0=solved
        )
        return G, B

    def _add_demand(self, bus: str, G: Tree, B: Tree, solved: complex) -> None:
        """`size` scales the whole load, and `reactive` adds to its Q a share of its solved apparent power."""
        define = self.equations.define
        size = define(f"B{bus}_load_size", 1.0)
        reactive = define(f"B{bus}_load_reactive", 0.0)
        conductance = define(f"B{bus}_load_G", multiply(size, G))
        susceptance = define(f"B{bus}_load_B", add(multiply(size, B), multiply(abs(solved), reactive)))
        self.demands[bus] = Demand(
            solved * self.cut.network.buses[bus].magnitude ** 2, conductance, susceptance
        )
        self._drawn[bus].append(self.voltages[bus].through(conductance, susceptance))

    def _add_balances(self) -> None:
        """The currents drawn from a bus add up to zero."""
        for shunt in self.cut.network.shunts:
            if shunt.bus in self.voltages:
                self._drawn[shunt.bus].append(self.voltages[shunt.bus].times(shunt.admittance))
        for end in self.circuits:
            if end.name:
                leakage = formula("Y * (1 - status)", Y=_LEAKAGE, status=f"{end.name}_status")
                self._drawn[end.near].append(self.voltages[end.near].scaled(leakage))
        for bus in self.cut.buses:
            balance = total(self._drawn[bus])
            self.equations.constraints |= {f"B{bus}_Vre": balance.re, f"B{bus}_Vim": balance.im}

    def _add_flows(self) -> None:
        """`L6_7_active` and `L6_7_reactive` leave bus 6, for the controls that measure them."""
        links = (link for model in self.cut.models for link in model.reads.values())
        measured = {link.model for link in links if isinstance(link, Link)}
        for end in self.circuits:
            if (name := circuit_name(end.near, end.far, end.number)) in measured:
                power = self.voltages[end.near].power(end.current)
                self.equations.definitions |= {f"{name}_active": power.re, f"{name}_reactive": power.im}

    def _impose_voltages(self) -> None:
        """Make inputs of the boundary voltages. Each tie's current is then whatever balances its bus."""
        equations = self.equations
        equations.inputs = []
        for bus, current in self.tie_currents.items():
            for voltage, inflow in zip(map(str, self.voltages[bus]), map(str, current), strict=True):
                imposed = f"{voltage}_rot"
                equations.inputs.append(imposed)
                equations.start[imposed] = equations.start[voltage]
                equations.units[imposed] = "pu"
                equations.replace(inflow, add(equations.constraints[voltage], inflow))
                equations.replace(voltage, imposed)
        # T delta' = the bus's angle, less its solved one, less delta
        first = next(iter(self.tie_currents))
        equations.rates[self.reference] = multiply(1 / _FOLLOWING, self._angle_in_frame(first))
        equations.units[self.reference] = "rad"
        equations.origins[self.reference] = Origin("The frame", "delta")

    def rest_open_units(self) -> None:
        """While its breaker is open, a unit's states hold, but its rotor angle follows the bus.

        What the unit really does then cannot be seen from the grid. This way it is ready to close again,
        and the reference rotor goes on giving a frame that turns with the grid.
        """
        rates = self.equations.rates
        for model in (device.model for device in self.devices if device.model.unit):
            status = f"{model.unit}_status"
            for name in {f"{model.name}_{own}" for own in model.states} & rates.keys():
                rates[name] = multiply(status, rates[name])
            if model.role == "machine":
                delta = f"{model.name}_delta"
                angle = f"B{model.terminals[0].bus}_a"
                lag = formula(
                    "a + lead - delta", a=angle, lead=self.values[delta] - self.values[angle], delta=delta
                )
                following = formula("(1 - status) * lag / T", status=status, lag=lag, T=_FOLLOWING)
                rates[delta] = add(rates[delta], following)


def circuit_name(near: str, far: str, number: int | None) -> str:
    return f"L{near}_{far}" if number is None else f"L{near}_{far}_{number}"
