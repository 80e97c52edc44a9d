"""The packaged recordings, made endless."""

import io
import json
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tieline_service.wire.binary import Rows

# A lap is a whole number of periods of the forced oscillation: 52 at 1.3 Hz, and 14 at 0.37 Hz.
_LAP_FRAMES = {"wscc9": 2400, "kundur": 1892}
_FADE_SECONDS = 6.0


@dataclass(frozen=True)
class Scene:
    """A plant with its outputs `y`, and the true `x` and `d`. After the end, the last `lap` frames repeat."""

    plant_id: str
    document: dict[str, Any]
    signals: dict[str, Rows]
    lap: int

    @classmethod
    def load(cls, name: str) -> "Scene":
        folder = files(__package__) / "data"
        document = json.loads((folder / f"{name}.json").read_bytes())
        lap, fade = _LAP_FRAMES[name], round(_FADE_SECONDS / document["dt"])
        with np.load(io.BytesIO((folder / f"{name}.npz").read_bytes())) as deviations:
            absolute = {key: deviations[key] + np.array(document["operating_point"][key]) for key in "yxd"}
        signals = {key: _close_the_lap(rows, lap, fade) for key, rows in absolute.items()}
        return cls(f"demo-{name}", document, signals, lap)

    @property
    def dt(self) -> float:
        return float(self.document["dt"])

    def at(self, signal: str, frames: NDArray[np.int64]) -> Rows:
        rows = self.signals[signal]
        start = len(rows) - self.lap
        return rows[np.where(frames < start, frames, start + (frames - start) % self.lap)]


def load_scenes() -> list[Scene]:
    return [Scene.load(name) for name in _LAP_FRAMES]


def _close_the_lap(rows: Rows, lap: int, fade: int) -> Rows:
    """Fades the end into the frames one lap earlier. A slow blend of two trajectories is nearly one too."""
    weight = np.sin(np.linspace(0, np.pi / 2, fade))[:, np.newaxis] ** 2
    closed = rows.copy()
    closed[-fade:] += weight * (rows[-fade - lap : -lap] - rows[-fade:])
    return closed
