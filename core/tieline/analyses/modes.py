"""The mode meter: frequency, damping and shape of the system's modes, from the measurements alone.

It takes no estimate, as an estimator's own resonances would pass for modes.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tieline.analyses.alarms import Alarm, Alarms, Finding, is_near
from tieline.analyses.floors import floors_by_kind
from tieline.analyses.mode import Fit, Found, Modes
from tieline.analyses.octaves import Octaves
from tieline.analyses.reading import SignalReader
from tieline.analyses.ringdown import DISTURBANCE, ringdown_modes
from tieline.analyses.watched import measured_signals
from tieline.arrays import Array
from tieline.design.design import Design
from tieline.records import TIME, Event, Live

# Samples a second, enough for electromechanical modes. On a slower feed the times below stretch.
_RATE = 6.0
_RECORD_SECONDS = 5.0
AMBIENT_SECONDS = (120.0, 1200.0)
# The ambient fit is renewed when this share of its data is new.
_RENEWAL = 0.15
# A ringdown is fitted from this long after the disturbance, between these lengths, and then stands this long.
_SETTLING_SECONDS = 1.0
_RINGDOWN_SECONDS = (6.0, 30.0)
_STANDS_SECONDS = 600.0
# The usual size of a signal's steps is the median over this many records.
_USUAL_RECORDS = 12
_LEAST_SIGNALS = 8
# An alarm needs the damping to be this many error bars below the limit.
_SIGMAS = 2.5
_UNSEEN_SECONDS = 300.0
# The share of its floor that some signal must swing by. Less is the ripple of nearby loads.
_LEAST_SHOWN = 0.1


class ModeAnalysis:
    """See `Analysis`. It keeps each signal's steps from sample to sample, which lack its level and drift."""

    topic = Modes.topic

    def __init__(self, design: Design, alarms: Alarms) -> None:
        plant = design.plant
        self._settings = plant.alarms
        self._alarms = alarms
        self._signals = measured_signals(plant, _LEAST_SIGNALS + len(plant.outputs) // 8)
        self._ranks = [signal.kind.value for signal in self._signals]
        self._octave: int = max(0, math.floor(math.log2(1 / (plant.dt * _RATE))))
        self._rate: float = 1 / plant.dt / 2**self._octave
        self._per_second: float = max(self._rate, _RATE)
        self._block = self._samples(_RECORD_SECONDS)
        self._interval = self._block << self._octave
        self._octaves = Octaves(
            SignalReader(design, self._signals), 1 / plant.dt, self._octave + 1, self._block + 1
        )
        self._frames = 0
        # Blocks (samples, signals) of steps, and the mean squares of the latest.
        self._blocks: list[Array] = []
        self._powers = np.zeros((0, len(self._signals)))
        self._fresh_blocks = 0
        self._is_confirmed = True
        self._records_unseen = 0
        self._disturbance: dict[str, Any] | None = None
        self._fits: dict[str, Fit] = {}
        self.latest: Modes | None = None

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._per_second)

    @property
    def frames_to_result(self) -> int:
        return self._interval - self._frames % self._interval

    def push(self, live: Live) -> list[Modes]:
        self._octaves.reader.locate(live)
        results = []
        start = 0
        while start < len(live):
            stop = min(len(live), start + self.frames_to_result)
            self._octaves.take_rows(live.table, live.table, start, stop)
            self._frames += stop - start
            if self._frames % self._interval == 0:
                results.append(self._record(live.seq + stop - 1, live.table.item(stop - 1, TIME)))
            start = stop
        return results

    def _record(self, seq: int, t: float) -> Modes:
        samples = self._octaves.latest(self._octave, self._octaves.available(self._octave))
        steps = samples[1:] - samples[:-1]
        self._is_confirmed = bool(2 * np.count_nonzero(np.isnan(steps)) < steps.size)
        # Without data the meter stands still, so that an outage cannot make a poor mode look well.
        if self._is_confirmed:
            self._blocks.append(steps.astype(np.float32))
            del self._blocks[: -self._samples(AMBIENT_SECONDS[1]) // self._block]
            self._renew_ambient(t)
            self._follow_ringdown(steps, t)
        self.latest = self._result(seq, t)
        return self.latest

    def _result(self, seq: int, t: float) -> Modes:
        return Modes(seq, t, self._rate, self._signals, tuple(self._fits.values()), self._is_confirmed)

    def _renew_ambient(self, t: float) -> None:
        self._fresh_blocks += 1
        blocks = tuple(self._blocks)
        is_enough = len(blocks) * self._block >= self._samples(AMBIENT_SECONDS[0])
        if is_enough and self._fresh_blocks >= _RENEWAL * len(blocks):
            # Here, as its parts of SciPy would add a third to the start of every command and worker.
            from tieline.analyses.ambient import ambient_modes

            self._fresh_blocks = 0
            least = _LEAST_SHOWN * self._floors
            self._fits["ambient"] = Fit(
                t, lambda: ambient_modes(np.concatenate(blocks, dtype=float), self._ranks, least)
            )

    @property
    def _floors(self) -> Array:
        return floors_by_kind(self._signals, self._octaves.reader.values)

    def _follow_ringdown(self, steps: Array, t: float) -> None:
        """A disturbance is a block far above the usual, in a quarter of the signals."""
        power = np.nan_to_num(steps).var(axis=0)
        earlier = self._powers
        self._powers = np.vstack([earlier[1 - _USUAL_RECORDS :], power])
        if (fit := self._fits.get("ringdown")) and t - fit.t > self._samples(_STANDS_SECONDS) / self._rate:
            del self._fits["ringdown"]
        if self._disturbance:
            self._disturbance["blocks"] += 1
            self._fit_ringdown(self._disturbance, t)
        elif len(earlier):
            usual = np.sort(earlier, axis=0)[(len(earlier) - 1) // 2]
            if 4 * np.count_nonzero(power > DISTURBANCE**2 * usual) >= len(power):
                self._disturbance = {"blocks": 1, "usual": np.sqrt(usual)}

    def _fit_ringdown(self, disturbance: dict[str, Any], t: float) -> None:
        steps = np.concatenate(self._blocks[-disturbance["blocks"] :], dtype=float)
        is_whole = ~np.isnan(steps[self._block :]).any(axis=0) & (disturbance["usual"] > 0)
        usual = np.where(is_whole, disturbance["usual"], np.inf)
        loudness = ((np.nan_to_num(steps) / usual) ** 2).sum(axis=1)
        start = int(loudness.argmax()) + self._samples(_SETTLING_SECONDS)
        length = len(steps) - start
        if length >= self._samples(_RINGDOWN_SECONDS[1]) or len(steps) > 3 * self._samples(
            _RINGDOWN_SECONDS[1]
        ):
            self._disturbance = None
        if length < self._samples(_RINGDOWN_SECONDS[0]) or not is_whole.any():
            return
        swings = np.nan_to_num(steps[start:]) * is_whole
        scales = np.where(is_whole, usual, 1.0)
        before = self._fits.get("ringdown")

        def fit() -> Found:
            # A mode that has sunk into the noise by now keeps its earlier estimate.
            modes = ringdown_modes(swings, scales, self._ranks)
            return Found(modes, []) if modes or not before else before.found

        self._fits["ringdown"] = Fit(t, fit)

    def judge(self, result: Modes) -> list[Event]:
        limit = self._settings.low_damping
        findings = self._poorly_damped(result, limit) if limit and self._settings.enabled else []
        return self._alarms.update("damping", findings, result.seq, result.t)

    def _poorly_damped(self, result: Modes, limit: float) -> list[Finding]:
        """An alarm clears when its mode shows enough damping, or has not shown for a long time."""
        unseen = self._alarms.keyed("damping")
        findings = []
        for mode in result.modes:
            key = next(
                (key for key, alarm in unseen.items() if is_near(alarm.freq, mode["freq"])), mode["freq"]
            )
            unseen.pop(key, None)
            if mode["damping"] < limit:
                highest = mode["damping"] + _SIGMAS * mode["damping_std"]
                alarm = replace(
                    _alarm(mode, result.t, is_grave=highest < limit / 2), confirmed=result.confirmed
                )
                findings.append(Finding(alarm, highest < limit and mode["t"] == result.t, key))
        self._records_unseen = self._records_unseen + result.confirmed if unseen else 0
        if self._records_unseen * _RECORD_SECONDS < _UNSEEN_SECONDS:
            findings += [
                Finding(replace(alarm, confirmed=False), False, key) for key, alarm in unseen.items()
            ]
        return findings

    def save(self) -> dict[str, Any]:
        return {
            "signals": [list(signal.columns) for signal in self._signals],
            "octaves": self._octaves.save(),
            "counts": [self._frames, self._fresh_blocks, self._is_confirmed, self._records_unseen],
            "steps": np.concatenate(self._blocks) if self._blocks else None,
            "powers": self._powers,
            "disturbance": self._disturbance,
            "fits": {name: fit.save() for name, fit in self._fits.items()},
            "latest": self.latest and [self.latest.seq, self.latest.t],
        }

    def load(self, saved: dict[str, Any]) -> None:
        if saved["signals"] != [list(signal.columns) for signal in self._signals]:
            return
        self._octaves.load(saved["octaves"])
        self._frames, self._fresh_blocks, self._is_confirmed, self._records_unseen = saved["counts"]
        if (steps := saved["steps"]) is not None:
            self._blocks = np.split(steps, range(len(steps) - self._block, 0, -self._block)[::-1])
        self._powers = saved["powers"]
        self._disturbance = saved["disturbance"]
        self._fits = {name: Fit.load(fit) for name, fit in saved["fits"].items()}
        self.latest = saved["latest"] and self._result(*saved["latest"])


def _alarm(mode: dict[str, Any], t: float, is_grave: bool) -> Alarm:
    lead = mode["shape"][mode["signal"]]
    return Alarm(
        "damping",
        mode["freq"],
        lead["amplitude"],
        mode["signal"],
        None,
        t,
        level="alarm" if is_grave else "warning",
        unit=lead["unit"],
        damping=mode["damping"],
    )
