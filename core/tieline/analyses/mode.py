"""What the mode meter reports: modes, and records of them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from tieline.analyses.alarms import is_near
from tieline.analyses.reading import Signal
from tieline.arrays import Complex

# In cycles a sample: the band in which modes are sought.
BAND = (1 / 64, 0.38)
# Beyond this a mode dies within a cycle or two, and neither matters nor shows.
MOST_DAMPING = 0.2
_MOST_IN_SHAPE = 12


class Mode(NamedTuple):
    """`shape` has each signal's amplitude and phase, and is zero where the mode does not show.

    `lead` is the signal that shows it best.
    """

    freq: float
    damping: float
    damping_std: float
    shape: Complex
    lead: int
    method: Literal["ambient", "ringdown"]

    def to_dict(self, names: Sequence[str], units: Sequence[str]) -> dict[str, Any]:
        """Phases are in degrees ahead of the lead, which comes first."""
        shape = self.shape * np.exp(-1j * np.angle(self.shape[self.lead]))
        shown = [self.lead, *(signal for signal in np.flatnonzero(shape).tolist() if signal != self.lead)]
        return {
            "freq": self.freq,
            "damping": self.damping,
            "damping_std": self.damping_std,
            "shape": {
                names[signal]: {
                    "amplitude": float(abs(shape[signal])),
                    "unit": units[signal],
                    "phase": round(float(np.degrees(np.angle(shape[signal]))), 1) + 0.0,
                }
                for signal in shown[:_MOST_IN_SHAPE]
            },
            "signal": names[self.lead],
            "method": self.method,
        }


def lead_of(shape: Complex, ranks: Sequence[int]) -> int:
    """The largest of the most telling kind, among the signals that show the mode."""
    return min(np.flatnonzero(shape).tolist(), key=lambda signal: (ranks[signal], -abs(shape[signal])))


class Found(NamedTuple):
    """Frequencies are in cycles a sample. `forced` has those of steady sinusoids."""

    modes: list[Mode]
    forced: list[float]


class Fit:
    """A fit that is made on first use, as at an idle moment, of data that end at time `t`."""

    def __init__(self, t: float, make: Callable[[], Found]) -> None:
        self.t = t
        self._make = make

    @cached_property
    def found(self) -> Found:
        found = self._make()
        del self._make
        return found

    def save(self) -> list[Any]:
        return [self.t, [list(mode) for mode in self.found.modes], self.found.forced]

    @classmethod
    def load(cls, saved: list[Any]) -> "Fit":
        t, modes, forced = saved
        return cls(t, lambda: Found([Mode(*mode) for mode in modes], forced))


class Modes:
    """What the data up to frame `seq` show. It is not `confirmed` while most of them are lost or frozen."""

    topic: ClassVar[str] = "modes"

    def __init__(
        self,
        seq: int,
        t: float,
        rate: float,
        signals: Sequence[Signal],
        fits: Sequence[Fit],
        confirmed: bool,
    ) -> None:
        self.confirmed = confirmed
        self.seq = seq
        self.t = t
        self._rate = rate
        self._signals = signals
        self._fits = fits

    @cached_property
    def modes(self) -> list[dict[str, Any]]:
        """By frequency. Of two estimates of one mode, that with the smaller error bar stands."""
        names = [signal.name for signal in self._signals]
        units = [signal.unit for signal in self._signals]
        found = [(mode, fit.t) for fit in self._fits for mode in fit.found.modes]
        kept: list[dict[str, Any]] = []
        for mode, t in sorted(found, key=lambda pair: pair[0].damping_std):
            freq = mode.freq * self._rate
            if not any(is_near(freq, other["freq"]) for other in kept):
                kept.append(mode.to_dict(names, units) | {"freq": freq, "t": t})
        return sorted(kept, key=lambda mode: mode["freq"])

    @property
    def forced(self) -> list[float]:
        """The frequencies of steady sinusoids, which are no modes."""
        return sorted(freq * self._rate for fit in self._fits for freq in fit.found.forced)

    def to_dict(self, full: bool = False) -> dict[str, Any]:
        return {
            "seq": self.seq,
            "t": self.t,
            "modes": self.modes,
            "forced": self.forced,
            "confirmed": self.confirmed,
        }
