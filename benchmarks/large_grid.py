"""Track one area of the 140-bus NPCC system through nonlinear runs of the whole grid.

The truth is ANDES's time-domain solution. Boundary currents and sensor readings are worked out here from
its bus voltages and the line data, with none of the code that builds the plant.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tieline_service.gridmodel import Request
from tieline_service.gridmodel.case import bus_name, quiet_andes, read_case
from tieline_service.gridmodel.powerflow import solve
from tieline_service.gridmodel.devices import generator_names, state_names


@dataclass(frozen=True)
class WholeGrid:
    """A nonlinear run: `x` and `y` are ANDES's states and algebraic variables, one row a frame."""

    system: Any
    t: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def states(self, names: Sequence[str]) -> np.ndarray:
        addresses = {name: address for address, name in state_names(self.system).items()}
        return self.x[:, [addresses[name] for name in names]]

    def voltage(self, bus: str) -> np.ndarray:
        buses = self.system.Bus
        uid = [bus_name(identifier) for identifier in buses.idx.v].index(bus)
        return self.y[:, buses.v.a[uid]] * np.exp(1j * self.y[:, buses.a.a[uid]])

    def line_current(self, bus: str, towards: Callable[[str], bool]) -> np.ndarray:
        """The current that leaves a bus on all lines and transformers whose far bus passes the test."""
        lines, total = self.system.Line, np.zeros(len(self.t), dtype=complex)
        for uid, ends in enumerate(zip(lines.bus1.v, lines.bus2.v, strict=True)):
            first, second = map(bus_name, ends)
            if lines.ue.v[uid] and bus in (first, second) and towards(second if bus == first else first):
                ratio = lines.tap.v[uid] * np.exp(1j * lines.phi.v[uid])
                inner, far = self.voltage(first) / ratio, self.voltage(second)
                series, shunt = lines.yhk.v[uid] * (inner - far), lines.yh.v[uid]
                total += (series + shunt * inner) / ratio.conjugate() if bus == first else shunt * far - series
        return total

    def boundary_currents(self, inputs: Sequence[str], known: Collection[str], rotor: str) -> np.ndarray:
        delta = self.states([f"{rotor}_delta"])[:, 0]
        columns = []
        for name in inputs[::2]:
            leaving = self.line_current(name[1:].removesuffix("_Ire_rot"), lambda far: far not in known)
            entering = -leaving * np.exp(-1j * (delta - delta[0]))
            columns += [entering.real, entering.imag]
        return np.column_stack(columns)

    def readings(self, sensors: Sequence[str]) -> np.ndarray:
        """Of bus voltages and synchronous machines."""
        machines = {name: device for device, name in generator_names(self.system).items()}
        columns = []
        for sensor in sensors:
            place, _, kind = sensor.rpartition("_")
            if kind in ("Vm", "Va"):
                phasor = self.voltage(place[1:])
            else:
                model, uid = machines[place].model, machines[place].uid
                power = self.y[:, model.Pe.a[uid]] + 1j * self.y[:, model.Qe.a[uid]]
                phasor = np.conj(power / self.voltage(bus_name(model.bus.v[uid])))
            if kind in ("omega", "delta"):
                columns.append(self.states([sensor])[:, 0])
            elif kind in ("Pe", "Qe"):
                columns.append(power.real if kind == "Pe" else power.imag)
            else:
                columns.append(np.abs(phasor) if kind in ("Vm", "Im") else np.angle(phasor))
        return np.column_stack(columns)


def run_whole_grid(
    request: Request, bus: str, extra_load: Callable[[float], complex], seconds: float, step: float
) -> WholeGrid:
    """Integrate the whole case, without its own events, with `extra_load(t)` per unit drawn at one bus."""
    request = replace(request, known_buses=None)
    case = read_case(request, warn=lambda _: None)
    system, loads = case.system, case.system.PQ
    for events in (system.Toggle, system.Fault, system.Alter, system.TimeSeries):
        events.u.v[:] = [0] * events.n
    system.add("PQ", {"bus": next(other for other in case.known if bus_name(other) == bus)})
    system.TDS.config.update(tstep=step, tf=seconds, tol=1e-8, no_tqdm=1)
    solve(case, request, warn=lambda _: None)

    def disturb(time: float, _: Any) -> None:
        power = extra_load(float(time))
        loads.Req.v[-1] = loads.Ipeq.v[-1] = loads.Ppf.v[-1] = power.real
        loads.Xeq.v[-1] = loads.Iqeq.v[-1] = loads.Qpf.v[-1] = power.imag

    system.TDS.callpert = disturb
    system.dae.store()  # A run that has been initialised starts with its second frame.
    with quiet_andes("simulate the case"):
        if not system.TDS.run():
            raise RuntimeError(system.TDS.err_msg)
    series, frames = system.dae.ts, round(seconds / step)
    return WholeGrid(system, series.t[:frames], series.x[:frames], series.y[:frames])
