"""A checked plant, in discrete time."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag, expm, matrix_balance

from tieline.arrays import Array, frozen
from tieline.errors import PlantError
from tieline.plant import files, numbers
from tieline.plant.document import (
    AlarmSettings,
    AlignmentSettings,
    CandidatesDocument,
    EstimatorSettings,
    PlantDocument,
    SpectrumSettings,
    parse,
    shown,
)
from tieline.plant.numbers import Axis
from tieline.plant.rotation import make_rotation_exact


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    x: Array
    d: Array
    y: Array
    u: Array


@dataclass(frozen=True, eq=False)
class Candidates:
    """Outputs that could be added; `R` holds one variance each."""

    outputs: tuple[str, ...]
    C: Array
    H: Array
    D: Array
    R: Array
    y: Array
    angles: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Plant:
    """The known part of a network, in deviations from its operating point:

        x[t+1] = A x[t] + B u[t] + G d[t] + w[t]      cov w = Q
        y[t]   = C x[t] + D u[t] + H d[t] + v[t]      cov v = R

    Make one with `load`, `from_json`, `from_dict` or `from_state_space`; each raises `PlantError`.
    """

    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array
    Q: Array
    R: Array
    dt: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    known_inputs: tuple[str, ...]
    angles: tuple[str, ...]
    units: Mapping[str, str]
    description: str
    operating_point: OperatingPoint
    input_scale: Array
    input_step: Array | None
    estimator: EstimatorSettings
    spectrum: SpectrumSettings
    alarms: AlarmSettings
    alignment: AlignmentSettings
    candidates: Candidates | None
    _document: dict[str, Any] = field(repr=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Plant:
        """Read a JSON document, or a .mat or .npz file whose variables are the document's keys."""
        return cls.from_dict(files.read(Path(path)))

    @classmethod
    def from_json(cls, text: bytes | str) -> Plant:
        return cls.from_dict(files.parse_json(text))

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Plant:
        """NumPy arrays may stand in for lists."""
        if not isinstance(document, Mapping):
            raise PlantError.at(
                "plant", f"{shown(document)} is not a plant document. Give an object with A, G, C, Q and R."
            )
        return _build(files.plain(document))

    @classmethod
    def from_state_space(cls, system: Any, *, known: Sequence[int] = (), **keys: Any) -> Plant:
        """From a python-control or SciPy state-space object.

        Its inputs are the unknown `d`, except for the columns listed in `known`.
        `keys` are further keys of the document: `Q`, `R`, and `dt` for a continuous system.
        """
        return cls.from_dict(_state_space_document(system, list(known), keys))

    def to_dict(self) -> dict[str, Any]:
        """The document as it was given."""
        return copy.deepcopy(self._document)

    def with_outputs(self, names: Sequence[str]) -> Plant:
        """The same plant measured by `names`, chosen among its outputs and candidates."""
        return _build(files.plain(_choose_outputs(self, names)))

    def __repr__(self) -> str:
        sizes = f"states={len(self.states)}, inputs={len(self.inputs)}, outputs={len(self.outputs)}"
        return f"Plant({sizes}, dt={self.dt:g})"


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """exp([[A, B], [0, 0]] dt), balanced so that the states' units do not cost accuracy."""
    n = len(A)
    generator = np.vstack([np.hstack([A, B]) * dt, np.zeros((B.shape[1], n + B.shape[1]))])
    with np.errstate(all="ignore"):
        balanced, (scale, _) = matrix_balance(generator, permute=False, separate=True)
        step = expm(balanced) * scale[:, None] / scale
    if not (np.abs(step) <= numbers.LARGEST).all():
        raise PlantError.at(
            "A", f"grows beyond any number within dt = {dt:g} s. Check its signs and that dt is in seconds."
        )
    return step[:n, :n], step[:n, n:]


def _build(raw: dict[str, Any]) -> Plant:
    document = parse(raw)
    x, d, y, u = _axes(document)
    A = numbers.shaped("A", document.A, x, x)
    G, B = numbers.shaped("G", document.G, x, d), numbers.shaped("B", document.B, x, u)
    if document.time == "continuous" and x.size:
        A, held = zero_order_hold(A, np.hstack([G, B]), document.dt)
        G, B = held[:, : d.size], held[:, d.size :]
    outputs = numbers.names("outputs", document.outputs, y, "y")
    angles = numbers.among("angles", document.angles, outputs, "an output")
    A, C = make_rotation_exact(A, numbers.shaped("C", document.C, y, x), np.isin(outputs, angles))
    point, step = document.operating_point, document.estimator.input_step
    plant = Plant(
        A=frozen(A),
        B=frozen(B),
        G=frozen(G),
        C=frozen(C),
        D=numbers.shaped("D", document.D, y, u),
        H=numbers.shaped("H", document.H, y, d),
        Q=numbers.covariance("Q", 0 if document.Q is None else document.Q, x, definite=False),
        R=numbers.covariance("R", document.R, y, definite=True),
        dt=document.dt,
        states=numbers.names("states", document.states, x, "x"),
        inputs=numbers.names("inputs", document.inputs, d, "d"),
        outputs=outputs,
        known_inputs=numbers.names("known_inputs", document.known_inputs, u, "u"),
        angles=angles,
        units=dict(document.units),
        description=document.description,
        operating_point=OperatingPoint(
            x=numbers.vector("operating_point.x", point.x, x),
            d=numbers.vector("operating_point.d", point.d, d),
            y=numbers.vector("operating_point.y", point.y, y),
            u=numbers.vector("operating_point.u", point.u, u),
        ),
        input_scale=numbers.positive_each("input_scale", document.input_scale, d),
        input_step=None if step is None else numbers.positive_each("estimator.input_step", step, d),
        estimator=document.estimator,
        spectrum=document.spectrum,
        alarms=document.alarms,
        alignment=document.alignment,
        candidates=_candidates(document.candidates, outputs, x, d, u) if document.candidates else None,
        _document=raw,
    )
    spare = plant.candidates.outputs if plant.candidates else ()
    known = plant.states + plant.inputs + outputs + plant.known_inputs + spare
    numbers.among("units", list(plant.units), known, "the name of a state, input or output")
    return plant


def _axes(document: PlantDocument) -> tuple[Axis, Axis, Axis, Axis]:
    """The sizes of x, d, y and u, each from the first matrix that has it."""
    shapes = {
        key: numbers.matrix(key, value).shape
        for key in "ABGCDH"
        if (value := getattr(document, key)) is not None
    }
    static = not shapes.keys() & set("ABGC")
    for key in "H" if static else "AGCQ":
        if getattr(document, key) is None:
            raise PlantError.at(
                key, "is missing. Give A, G, C, Q and R for a plant with states, or H and R for a static one."
            )
    n = 0 if static else shapes["A"][0]
    input_key, output_key = ("H", "H") if static else ("G", "C")
    m, p = shapes[input_key][1], shapes[output_key][0]
    # A transposed G or C is reported as such, not as a fault of the matrices sized after it.
    if not static and shapes["G"][0] != n == m:
        m = shapes["G"][0]
    if not static and shapes["C"][1] != n == p:
        p = shapes["C"][1]
    if m == 0:
        raise PlantError.at(input_key, "has no columns. Give one column per unknown input.")
    q = shapes.get("B", shapes.get("D", (0, 0)))[1]
    return Axis(n, "state"), Axis(m, "input"), Axis(p, "output"), Axis(q, "known input")


def _candidates(given: CandidatesDocument, outputs: tuple[str, ...], x: Axis, d: Axis, u: Axis) -> Candidates:
    y = Axis(len(given.outputs), "candidate")
    names = numbers.names("candidates.outputs", given.outputs, y, "")
    if measured := [name for name in names if name in outputs]:
        raise PlantError.at("candidates.outputs", f"'{measured[0]}' is an output already. Remove it here.")
    return Candidates(
        outputs=names,
        C=numbers.shaped("candidates.C", given.C, y, x),
        H=numbers.shaped("candidates.H", given.H, y, d),
        D=numbers.shaped("candidates.D", given.D, y, u),
        R=numbers.positive_each("candidates.R", given.R, y),
        y=numbers.vector("candidates.y", given.y, y),
        angles=numbers.among("candidates.angles", given.angles, names, "a candidate"),
    )


def _choose_outputs(plant: Plant, names: Sequence[str]) -> dict[str, Any]:
    pool, angles, R, y = plant.outputs, plant.angles, plant.R, plant.operating_point.y
    rows = {"C": plant.C, "H": plant.H, "D": plant.D}
    if spare := plant.candidates:
        pool, angles = pool + spare.outputs, angles + spare.angles
        R, y = block_diag(R, np.diag(spare.R)), np.concatenate([y, spare.y])
        rows = {key: np.vstack([value, getattr(spare, key)]) for key, value in rows.items()}

    def describe(chosen: list[int]) -> dict[str, Any]:
        return {
            "outputs": [pool[index] for index in chosen],
            "angles": [pool[index] for index in chosen if pool[index] in angles],
            **{key: value[chosen] for key, value in rows.items() if value.size},
        }

    kept = [pool.index(name) for name in numbers.among("outputs", names, pool, "an output or a candidate")]
    rest = [index for index in range(len(pool)) if index not in kept]
    return {
        **plant._document,
        **describe(kept),
        "R": R[np.ix_(kept, kept)],
        "operating_point": {**plant._document.get("operating_point", {}), "y": y[kept]},
        "candidates": {**describe(rest), "R": np.diag(R)[rest], "y": y[rest]} if rest else None,
    }


def _state_space_document(system: Any, known: list[int], keys: dict[str, Any]) -> dict[str, Any]:
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise PlantError.at(
            "plant", f"{type(system).__name__} is not a state-space system. Convert it with to_ss() first."
        )
    A, B, C, D = (np.atleast_2d(getattr(system, name)) for name in "ABCD")
    if not set(known) <= set(range(D.shape[1])):
        raise PlantError.at("known", f"is {known}. Give column numbers from 0 to {D.shape[1] - 1}.")
    if not system.dt and "dt" not in keys:
        raise PlantError.at("dt", "is missing and the system is continuous. Pass the frame period as dt.")
    unknown = [column for column in range(D.shape[1]) if column not in known]
    matrices = {"A": A, "G": B[:, unknown], "C": C, "H": D[:, unknown], "B": B[:, known], "D": D[:, known]}
    document: dict[str, Any] = {key: value for key, value in matrices.items() if value.size}
    document["time"] = "discrete" if system.dt else "continuous"
    if system.dt and system.dt is not True:
        if not np.isclose(keys.get("dt", system.dt), system.dt):
            raise PlantError.at("dt", f"differs from the system's own {system.dt:g} s. Leave it out.")
        document["dt"] = system.dt
    if hasattr(system, "input_labels"):
        document["states"], document["outputs"] = system.state_labels, system.output_labels
        document["inputs"] = [system.input_labels[column] for column in unknown]
        document["known_inputs"] = [system.input_labels[column] for column in known]
    return document | keys
