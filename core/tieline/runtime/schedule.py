"""Which gain each frame gets: the steady one, or the exact time-varying one until it is back."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array, Mask, every
from tieline.design.gain import Channels, Gain, measure, with_real_error
from tieline.design.linalg import psd_root, variances
from tieline.design.model import InputPrior
from tieline.design.steady import SteadyFilter

# The steady gain takes over once it would add less than this share to any error variance per frame...
_BACK = 1e-4
# ...for this many frames in a row, since a delay can hide a difference for a frame or two.
_BACK_FRAMES = 3
# With the same channels missing, a covariance that changes less than this per frame has its own steady state.
_STILL = 1e-7
# After so many lossy frames the modes that do not decay must be found anew, as at the start.
_LOST_FRAMES = 10
_NEGLIGIBLE = 1e-2
_PATTERNS_KEPT = 64


class Fade(NamedTuple):
    """Covariance above the steady one, left by frame `seq`. It decays, and is negligible after `until`."""

    seq: int
    until: int
    root: Array


class GainSchedule:
    """`propose` has no effect, so that a frame can be tried with several sets of channels."""

    def __init__(self, steady: SteadyFilter) -> None:
        self._steady = steady
        self._variance = steady.gain.variance
        self._patterns: dict[bytes, Channels] = {}
        persistences = {steady.prior.persistence, steady.hold.persistence}
        self._transitions = {value: steady.model.transition(value) for value in persistences}
        self._mode_count = steady.lasting_modes
        self._rounding = 1e-24 * steady.model.unit**2
        self._limit = 1e12 * (variances(steady.diffuse) + self._variance + steady.model.unit**2)
        self._lossy_frames = 0
        self.restart()

    def restart(self) -> None:
        self.gain = self._steady.gain
        self.fade: Fade | None = None
        self.fresh = self._steady.diffuse.size > 0
        self._frames_to_pin = self._mode_count
        self._close_frames = 0
        self._still = False

    @property
    def is_steady(self) -> bool:
        return self.gain is self._steady.gain and not self.fresh

    @property
    def has_diverged(self) -> bool:
        return not every(self.gain.variance < self._limit)

    def prior_for(self, present: Mask) -> InputPrior:
        """f is held at the start too: left free, it would absorb the error along a lasting mode."""
        if self._frames_to_pin and self._lossy_frames < _LOST_FRAMES:
            return self._steady.start
        return self._steady.prior if every(present) and not self._frames_to_pin else self._steady.hold

    def propose(self, seq: int, present: Mask, prior: InputPrior) -> Gain:
        steady, model = self._steady, self._steady.model
        if self.is_steady and prior is steady.prior and every(present):
            return steady.gain
        if self._still and prior is steady.hold and np.array_equal(present, self.gain.present):
            return self.gain
        transition = self._transitions[prior.persistence]
        extra = steady.diffuse[:, :0]
        if self.fresh:
            extra = steady.diffuse
        elif self.fade is not None and seq <= self.fade.until:
            extra = transition @ steady.decayed(self.fade.root, seq - 1 - self.fade.seq)
        # Nothing after a start says anything about the frames before it.
        link = np.zeros_like(transition) if self.fresh else transition
        carried = np.concatenate([extra, transition.dot(self.gain.root)], axis=1)
        gain = measure(model, link, carried, prior, self._channels(present))
        if prior.real_root is None:
            return gain
        return with_real_error(
            model, gain, np.hstack([extra, transition @ self.gain.real_root]), prior.real_root
        )

    def commit(self, seq: int, gain: Gain) -> None:
        complete, pinning = gain.channel_count == len(gain.present), self._frames_to_pin > 0
        if pinning and gain.channel_count:
            self._frames_to_pin -= 1
        self._lossy_frames = 0 if complete else self._lossy_frames + 1
        if self._lossy_frames >= _LOST_FRAMES:
            self._frames_to_pin = self._mode_count
        if gain is self.gain:
            return
        self._still = not complete and self._is_still(gain)
        close = complete and not pinning and self._is_close(gain)
        self._close_frames = self._close_frames + 1 if close else 0
        self.gain, self.fade, self.fresh = gain, None, False
        if self._close_frames >= min(_BACK_FRAMES, self._steady.model.n + 1):
            self._return_to_steady(seq)

    def _channels(self, present: Mask) -> Channels:
        key = present.tobytes()
        if key not in self._patterns:
            if len(self._patterns) >= _PATTERNS_KEPT:
                del self._patterns[next(iter(self._patterns))]
            self._patterns[key] = Channels.of(self._steady.model, present.copy())
        return self._patterns[key]

    def _is_still(self, gain: Gain) -> bool:
        if self._lossy_frames < _LOST_FRAMES or not np.array_equal(gain.present, self.gain.present):
            return False
        return every(np.abs(gain.variance - self.gain.variance) <= _STILL * gain.variance)

    def _is_close(self, gain: Gain) -> bool:
        added = variances((gain.K - self._steady.gain.K).dot(self._steady.innovation_root))
        return every(added <= _BACK * self._variance + self._rounding)

    def _return_to_steady(self, seq: int) -> None:
        root, steady = self.gain.real_root, self._steady.gain.real_root
        excess = psd_root(root @ root.T - steady @ steady.T, np.sqrt(self.gain.variance), 1e-6)
        self.gain, self._close_frames = self._steady.gain, 0
        negligible, frames, power = _NEGLIGIBLE * self._variance + self._rounding, 1, self._steady.loop.F
        while (variances(power @ excess) > negligible).any():
            frames, power = 2 * frames, power @ power
        self.fade = Fade(seq, seq + frames, excess) if frames > 1 else None

    def save(self) -> dict[str, Any]:
        return {
            "gain": None if self.gain is self._steady.gain else save_gain(self.gain),
            "fade": self.fade and self.fade._asdict(),
            "fresh": self.fresh,
            "frames_to_pin": self._frames_to_pin,
            "close_frames": self._close_frames,
            "lossy_frames": self._lossy_frames,
            "still": self._still,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.gain = self._steady.gain if saved["gain"] is None else load_gain(saved["gain"])
        self.fade = saved["fade"] and Fade(**saved["fade"])
        self.fresh, self._frames_to_pin = saved["fresh"], saved["frames_to_pin"]
        self._close_frames, self._lossy_frames = saved["close_frames"], saved["lossy_frames"]
        self._still = saved["still"]


def save_gain(gain: Gain) -> dict[str, Any]:
    saved = {field.name: getattr(gain, field.name) for field in fields(Gain)}
    return saved | {"real_root": None} if gain.real_root is gain.root else saved


def load_gain(saved: dict[str, Any]) -> Gain:
    return Gain(**saved | {"real_root": saved["root"]} if saved["real_root"] is None else saved)
