"""A plant with a day of history, in which a few things happened at known times."""

from datetime import datetime

import numpy as np

from tests.support.samples import as_frames

DT = 2
NAMES = ["north", "voltage", "south", "east", "mill"]
# Each input is measured directly and almost exactly, so its estimates are the values that were sent.
PLANT = {
    "description": "The ties of the valley",
    "dt": DT,
    "H": np.eye(5).tolist(),
    "R": 1e-6,
    "input_scale": 100,
    "inputs": NAMES,
    "outputs": [f"{name}_meter" for name in NAMES],
    "units": dict.fromkeys(NAMES, "MW") | {"voltage": "kV", "voltage_meter": "kV"},
}


def utc(text):
    return datetime.fromisoformat(text).timestamp()


END = utc("2025-03-02T12:00:00Z")
# 03:12 in Berlin. For one frame, `north` is 150 MW higher.
SPIKE = utc("2025-03-02T02:12:00Z")
OUTAGE = (utc("2025-03-02T06:00:00Z"), utc("2025-03-02T08:00:00Z"))
# `south` swings for half an hour in the evening, and `mill` has been swinging for the last half hour.
EVENING = (utc("2025-03-01T20:00:00Z"), utc("2025-03-01T20:30:00Z"))


def the_day():
    """Times, and a row of values for each."""
    t = np.arange(END - 86_400, END, DT)
    t = t[(t < OUTAGE[0]) | (t >= OUTAGE[1])]
    daily = np.sin(2 * np.pi * t / 86_400)[:, None] * [60, 2, -40, 25, 10]
    noise = np.random.default_rng(0).normal(size=(len(t), 5)) * [0.5, 0.05, 0.5, 0.5, 0.5]
    y = np.array([300, 230, 200, 150, 120]) + daily + noise
    swing = 30 * np.sin(2 * np.pi * 0.047 * (t - END))
    y[:, 0] += 150 * (t == SPIKE)
    y[:, 2] += swing * ((t >= EVENING[0]) & (t < EVENING[1]))
    y[:, 4] += swing * (t >= END - 1800)
    return t, y


def feed_the_day(server, plant_id):
    server.register(plant_id, PLANT)
    frames = as_frames(*the_day())
    for start in range(0, len(frames), 5000):
        server.post(plant_id, frames[start : start + 5000])
