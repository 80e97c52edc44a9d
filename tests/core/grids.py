"""The reference grid recordings, and the error measure of their table."""

import json
from functools import cache
from typing import NamedTuple

import numpy as np

from tieline import Plant, Tracker

SCORED = slice(100, -250)


class Recording(NamedTuple):
    document: dict
    t: np.ndarray
    y: np.ndarray
    x: np.ndarray
    d: np.ndarray

    def plant(self, **keys):
        return Plant.from_dict(self.document | keys)

    def x_error(self, estimate):
        """Percent, for the median state."""
        origin = self.document["operating_point"]["x"]
        return 100 * np.median(rms((estimate - self.x)[SCORED], 0) / rms((self.x - origin)[SCORED], 0))

    def d_error(self, estimate):
        """Percent, pooled."""
        origin = self.document["operating_point"]["d"]
        return 100 * rms((estimate - self.d)[SCORED]) / rms((self.d - origin)[SCORED])


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def columns(path, names):
    header = path.read_text().partition("\n")[0].split(",")
    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=[header.index(name) for name in names])


@cache
def recording(shared, case, sensors, scenario):
    folder = shared / "grid" / case
    document = json.loads((folder / f"plant-{sensors}.json").read_text())
    measured = columns(
        folder / f"{scenario}-{sensors.removesuffix('_synchronous')}.csv", ["time", *document["outputs"]]
    )
    truth = columns(folder / f"{scenario}-truth.csv", document["states"] + document["inputs"])
    n = len(document["states"])
    return Recording(document, measured[:, 0], measured[:, 1:], truth[:, :n], truth[:, n:])


def track(plant, y, u=None):
    """One update for the whole of `y`, with the tail settled too."""
    tracker = Tracker(plant)
    update = tracker.process(np.arange(len(y)) * tracker.design.plant.dt, y, u)
    tail = tracker.flush().settled
    for name in ("t", "x", "d", "x_std", "d_std", "flags"):
        setattr(update.settled, name, np.concatenate([getattr(update.settled, name), getattr(tail, name)]))
    return update
