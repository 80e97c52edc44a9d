"""The public face of a filter alone: live estimates, with no smoothing and no error bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tieline.arrays import Array, Integers
from tieline.design.design import Design
from tieline.filtering.choice import filter_for
from tieline.frames import FLOAT, as_frames, as_rows
from tieline.plant import Plant
from tieline.records import Event


class Estimate:
    """The live estimate for a frame, or from `run` for one frame in each row, in absolute values."""

    __slots__ = ("_shape", "_values", "events", "flags")

    def __init__(self, values: Array, shape: tuple[int, ...], flags: Any, events: Sequence[Event]) -> None:
        """`values` begin with x and f, whose sizes are `shape`."""
        self._values = values
        self._shape = shape
        self.flags: int | Integers = flags
        self.events = events

    @property
    def x(self) -> Array:
        """The state, short of what is still blind."""
        return self._values[..., : self._shape[0]]

    @property
    def f(self) -> Array:
        """The input after the inner factor: `d` itself for a minimum-phase plant with feedthrough."""
        n, m = self._shape
        return self._values[..., n : n + m]

    def __repr__(self) -> str:
        return f"Estimate(x={self.x!r}, f={self.f!r}, flags={self.flags!r})"


class Estimator:
    """Live estimates of `x` and `f`. `Tracker` adds settled estimates, error bars and spectra.

    Frames are absolute values in the order of the plant's outputs, with NaN or None for a missing one.
    A missing known input keeps its last value. A frame of the wrong shape raises `FrameError`.
    """

    def __init__(self, plant: Plant | Design) -> None:
        self.design = plant if isinstance(plant, Design) else Design.of(plant)
        self._filter = filter_for(self.design, 0, is_smoothed=False)
        self._steps = self._filter.steps
        self._shape = self.design.plant.G.shape
        self._make_views()

    def _make_views(self) -> None:
        """For `step`, which would otherwise spend a tenth of its time on making them."""
        p, q = self.design.plant.D.shape
        self._frame = np.full((1, p + q), np.nan)
        self._y = self._frame[0, :p]
        self._u = self._frame[0, p:]
        self._y_shape = (p,)
        self._live = self._steps.live[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A view that is copied or unpickled has lost its base."""
        vars(self).update(state)
        self._make_views()

    def step(self, y: ArrayLike, u: ArrayLike | None = None) -> Estimate:
        """Take one frame."""
        if type(y) is not np.ndarray or y.shape != self._y_shape or y.dtype is not FLOAT:
            y = as_frames("y", y, self.design.plant.outputs, 1)
        if u is not None or len(self._u):
            self._u[:] = np.nan if u is None else as_frames("u", u, self.design.plant.known_inputs, 1)
        self._y[...] = y
        events: list[Event] = []
        self._steps.count = 0
        self._filter.advance(self._frame, 0, 1, events)
        return Estimate(self._live.copy(), self._shape, self._steps.flags.item(0), events)

    def run(self, Y: ArrayLike, U: ArrayLike | None = None) -> Estimate:
        """Take one frame per row. The result is that of repeated `step`."""
        frames = as_rows(self.design.plant, Y, U)
        steps = self._steps
        values = np.empty((len(frames), steps.live.shape[1]))
        flags = np.empty(len(frames), np.int64)
        events: list[Event] = []
        start = 0
        while start < len(frames):
            steps.count = 0
            stop = self._filter.advance(frames, start, len(frames), events)
            values[start:stop] = steps.live[: stop - start]
            flags[start:stop] = steps.flags[: stop - start]
            start = stop
        return Estimate(values, self._shape, flags, events)
