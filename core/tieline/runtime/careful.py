"""The step for any frame: missing and faulty channels, wrapped angles, start-up and recovery."""

from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array, Mask, every, some
from tieline.design.design import Design
from tieline.design.gain import Gain
from tieline.design.linalg import variances
from tieline.design.model import InputPrior
from tieline.runtime import angles
from tieline.runtime.channels import ChannelHealth
from tieline.runtime.isolation import Residual, find_faulty
from tieline.runtime.misfit import Misfit
from tieline.runtime.records import Event, Flag
from tieline.runtime.schedule import GainSchedule

# A value is absurd this many times beyond its channel's natural size, unless the state foretold it.
_ABSURD, _FORETOLD, _LARGEST = 1e9, 1e3, 1e80
# The state at a start may be far off, which would look like bad data.
_GRACE_FRAMES = 30
# A frame this far past the gate, with no channel to blame, is skipped; a few in a row are believed.
_WILD, _WILD_FRAMES = 100.0, 3


class Prediction(NamedTuple):
    """The mean of s before a frame: with f at its operating point, and with f held."""

    free: Array
    held: Array


class Attempt(NamedTuple):
    """A frame weighed with one set of channels."""

    gain: Gain
    predicted: Array
    innovation: Array


class CarefulStep:
    """Works on the input vector of `FusedStep`, so either can take the next frame."""

    def __init__(self, design: Design, vector: Array) -> None:
        plant, self._steady = design.plant, design.internals.filter
        self._plant, self._model, self._at = plant, self._steady.model, design.internals.fused.layout
        self._vector, self._memory = vector, vector[self._at.recalled]
        point = plant.operating_point
        self._origin = np.concatenate([point.x, point.d])
        response = np.abs(self._model.C @ self._model.E) @ plant.input_scale
        self._y_limit = _ABSURD * np.maximum(1.0, np.sqrt(np.diag(plant.R)) + response + np.abs(point.y))
        self._u_limit = _ABSURD * np.maximum(1e3, np.abs(point.u))
        self.ordinary_size = float(min(self._y_limit.min(), self._u_limit.min(initial=np.inf)))
        hold_root = self._steady.start.root
        self._determined = 0.1 * variances(hold_root) if hold_root is not None else np.inf
        self.schedule, self.misfit, self._health = GainSchedule(self._steady), Misfit(), ChannelHealth(plant)
        vector[self._at.one], self._memory[self._at.last_u] = 1.0, point.u
        self._wild_frames = 0
        self.drops_faulty = True
        self._begin(0)

    def _begin(self, seq: int) -> None:
        self.schedule.restart()
        self._memory[self._at.s] = self._origin
        self._anchor = np.zeros(len(self._plant.inputs))
        self._angles_seen = self._angles_recent = not self._plant.angles
        self.started_at, self._starting, self._has_data = seq, True, False

    @property
    def is_calm(self) -> bool:
        """Whether an ordinary frame would change nothing here but the vector and the misfit level."""
        settled = self._has_data and self._angles_recent and not self._wild_frames
        return settled and self.schedule.is_steady and self._health.is_clear

    def step(self, seq: int, y: Array, u: Array, out: Array, events: list[Event]) -> tuple[int, Gain]:
        """Fills `out` as the fused matrix would; returns the flags and the gain that was used."""
        at, point, model = self._at, self._plant.operating_point, self._model
        if self.schedule.has_diverged or not every(np.abs(self._memory[at.s]) < _LARGEST):
            self._restart(seq, events)
        usable_u = np.abs(u) <= self._u_limit
        u = np.where(usable_u, u, self._memory[at.last_u])
        offset = point.y + model.D.dot(u - point.u)
        prediction = self._predict()
        expected = offset + model.C.dot(prediction.held)
        arrived = ~np.isnan(y)
        present = np.abs(y) <= np.maximum(self._y_limit, _FORETOLD * np.abs(expected))
        faults = {c: f"reads {y[c]:.3g}, which is absurd" for c in (arrived ^ present).nonzero()[0].tolist()}
        y = np.where(present, y, 0.0)
        if self._plant.angles:
            self._unwrap(y, present, expected)
        attempt = self._screen(seq, y - offset, present, prediction, faults)

        gain = attempt.gain
        s = attempt.predicted + gain.K.dot(attempt.innovation)
        out[at.last_u], out[at.s], out[at.e] = u, self._origin + s, gain.whitener.dot(attempt.innovation)
        if at.f != at.own_f:
            free = self.schedule.prior_for(gain.present) is self._steady.prior
            out[at.f] = point.d + (self._steady.f_readout @ s[model.n :] if free else s[model.n :])
        if self._plant.angles:
            out[at.last_angles] = np.where(gain.present, y, offset + model.C.dot(s))[at.angle_channels]
        self._memory[:] = out[at.memory]
        self._commit(seq, gain, out[at.e], events)
        events.extend(self._health.record(seq, arrived, faults))
        return self._flags(arrived, bool(faults) or self._wild_frames > 0, every(usable_u)), gain

    def _predict(self) -> Prediction:
        """A held f is drawn toward its last well-determined value, the anchor."""
        at, model, persistence = self._at, self._model, self._steady.hold.persistence
        s = self._memory[at.s] - self._origin
        f = s[model.n :]
        determined = self.schedule.is_steady or self.schedule.gain.variance[model.n :] <= self._determined
        self._anchor = np.where(determined, f, self._anchor)
        free = model.A0.dot(s) + model.B.dot(self._memory[at.last_u] - self._plant.operating_point.u)
        return Prediction(free, free + model.E.dot(self._anchor + persistence * (f - self._anchor)))

    def _attempt(
        self, seq: int, y: Array, present: Mask, prediction: Prediction, prior: InputPrior | None = None
    ) -> Attempt:
        prior = prior or self.schedule.prior_for(present)
        predicted = prediction.held if prior.persistence else prediction.free
        innovation = (y - self._model.C.dot(predicted)) * present
        return Attempt(self.schedule.propose(seq, present, prior), predicted, innovation)

    def _screen(
        self, seq: int, y: Array, present: Mask, prediction: Prediction, faults: dict[int, str]
    ) -> Attempt:
        """Weigh the frame, then again without the channels that fail the test; adds those to `faults`."""
        attempt = self._attempt(seq, y, present, prediction)
        gain, wild_frames, self._wild_frames = attempt.gain, self._wild_frames, 0
        if not (gain.parity and self.drops_faulty) or seq < self.started_at + _GRACE_FRAMES:
            return attempt
        parity = gain.whitener[: gain.parity].dot(attempt.innovation)
        chi2, limit = parity.dot(parity), self.misfit.limit(gain.parity)
        if chi2 <= limit and not some(self._health.suspects):
            return attempt

        def with_input_held() -> Residual:
            other = self._attempt(seq, y, present, prediction, self._steady.start)
            return Residual(other.gain.whitener, other.innovation)

        faulty = find_faulty(gain, attempt.innovation, self._health.suspects, self.misfit, with_input_held)
        if faulty is None and chi2 > _WILD * limit and wild_frames < _WILD_FRAMES and self.misfit.low < 0:
            self._wild_frames = wild_frames + 1
            return self._attempt(seq, y, np.zeros_like(present), prediction)
        if not faulty:
            return attempt
        faults.update(dict.fromkeys(faulty, "disagrees with the other outputs"))
        return self._attempt(seq, y, present & ~np.isin(np.arange(len(y)), faulty), prediction)

    def _unwrap(self, y: Array, present: Mask, expected: Array) -> None:
        at = self._at
        if not some(here := present[at.angle_channels]):
            self._angles_recent = False
            return
        channels = at.angle_channels[here]
        if self._angles_recent:
            turns = angles.turns_toward(y[channels], self._memory[at.last_angles][here])
        else:
            rotates, first = self._steady.lasting_modes > 0, not self._angles_seen
            turns = angles.turns_after_silence(y[channels], expected[channels], rotates=rotates, first=first)
        self._angles_seen = self._angles_recent = True
        self._vector[at.turns][here] = turns
        y[channels] += turns

    def _commit(self, seq: int, gain: Gain, e: Array, events: list[Event]) -> None:
        if not self._has_data:
            self.started_at, self._has_data = seq, gain.channel_count > 0
        self.schedule.commit(seq, gain)
        if self.misfit.record(seq, float(e[: gain.parity] @ e[: gain.parity]), gain.parity):
            code, message = "model_mismatch_cleared", "The measurements fit the model again."
            if self.misfit.mismatch:
                code = "model_mismatch"
                message = (
                    f"The measurements have been missing the model by {np.sqrt(self.misfit.level):.2g} times "
                    "their noise. Check for switching inside the known part, a moved operating point, "
                    "or too small a Q or R."
                )
            events.append(Event(seq, seq * self._plant.dt, code, message))

    def _restart(self, seq: int, events: list[Event]) -> None:
        if self._has_data:
            message = "An unstable mode went unmeasured for too long, so the estimate starts afresh."
            events.append(Event(seq, seq * self._plant.dt, "estimator_restarted", message))
        self._begin(seq)

    def _flags(self, arrived: Mask, faulty: bool, has_u: bool) -> int:
        complete, steady = every(arrived), self.schedule.is_steady
        self._starting &= not (steady or (self._has_data and not complete))
        raised = (
            (Flag.GAP, not some(arrived)),
            (Flag.MISSING, not complete and some(arrived)),
            (Flag.BAD_DATA, faulty),
            (Flag.STARTING, self._starting),
            (Flag.RECOVERING, complete and not (faulty or steady or self._starting)),
            (Flag.MISMATCH, self.misfit.mismatch),
            (Flag.HELD_INPUT, not has_u),
        )
        return sum([int(flag) for flag, holds in raised if holds])

    _SAVED = ("anchor", "angles_seen", "angles_recent", "starting", "has_data", "wild_frames")

    def save(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, f"_{name}") for name in self._SAVED},
            "started_at": self.started_at,
            "turns": self._vector[self._at.turns],
            "memory": self._memory,
            "schedule": self.schedule.save(),
            "misfit": self.misfit.save(),
            "health": self._health.save(),
        }

    def load(self, saved: dict[str, Any]) -> None:
        for name in self._SAVED:
            setattr(self, f"_{name}", saved[name])
        self.started_at = saved["started_at"]
        self._vector[self._at.turns], self._memory[:] = saved["turns"], saved["memory"]
        self.schedule.load(saved["schedule"])
        self.misfit.load(saved["misfit"])
        self._health.load(saved["health"])
