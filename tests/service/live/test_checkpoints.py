"""How much checkpoints write, and what history does with one that cannot be read."""

import sqlite3
from contextlib import closing

import msgspec
import numpy as np
import pytest

from tests.support.samples import LAGGED, T0, as_frames, assert_close, simulate, unbroken_run
from tieline import Plant, Tracker
from tieline_service.client import Client
from tieline_service.demo.scenes import Scene
from tieline_service.live.checkpoints import CheckpointSchedule


def checkpoints(size, frame_seconds, dt, frames):
    """The seq of each checkpoint of this size, and whether it lasts."""
    schedule, taken = CheckpointSchedule(dt, 0, 0), {}
    for seq in range(1, frames + 1):
        schedule.add_work(frame_seconds)
        if schedule.is_due(seq):
            taken[seq] = schedule.note_saved(seq, size)
    return taken


@pytest.mark.parametrize(("lag", "loss"), [(20, 0.2), (500, 0.01), (1000, 0.05)])
def test_checkpoints_of_a_kundur_plant_add_under_20_kb_a_second(lag, loss):
    scene, frames = Scene.load("kundur"), np.arange(2 * lag + 600)
    Y = scene.at("y", frames).copy()
    Y[np.random.default_rng(0).random(Y.shape) < loss] = np.nan
    tracker = Tracker(Plant.from_dict(scene.document | {"estimator": {"lag": lag}}))
    tracker.process(T0 + scene.dt * frames, Y)
    size = len(tracker.save())
    # Even on a machine so slow that a checkpoint is wanted every few frames.
    for seconds in (120, 3600):
        taken = checkpoints(size, 0.002, scene.dt, round(seconds / scene.dt))
        assert 0 < size * len(taken) / seconds < 20_000


def test_a_cheap_plant_has_only_lasting_checkpoints_and_a_costly_one_recovers_in_seconds():
    assert checkpoints(200_000, 5e-6, 0.02, 20_000) == {8192: True, 16_384: True}
    taken = checkpoints(5_000_000, 0.015, 0.02, 20_000)
    assert np.diff([0, *taken]).max() * 0.015 < 5.1
    assert [seq for seq, is_lasting in taken.items() if is_lasting] == [8192, 16_384]


def test_a_costly_plant_keeps_every_checkpoint_that_its_allowance_pays_for():
    taken = checkpoints(335_000, 0.0009, 0.02, 20_000)
    assert all(list(taken.values())[1:]) and set(np.diff(list(taken))) == {1396}


def test_history_goes_back_past_an_unreadable_checkpoint_or_says_that_it_cannot(start_server, plant_id):
    server = start_server()
    server.register(plant_id, LAGGED)
    t, Y = simulate(LAGGED, 10_001)
    with Client(server.url) as client, client.feed(plant_id) as feed:
        feed.send_rows(t[:-1], Y[:-1])
    server.post(plant_id, as_frames(t[-1:], Y[-1:]))
    own = "plant = (SELECT key FROM plants WHERE id = ?)"
    with closing(sqlite3.connect(server.data_dir / "tieline.db", timeout=60, isolation_level=None)) as db:
        saved = db.execute(f"SELECT rowid, seq, data FROM checkpoints WHERE {own} AND NOT fresh", (plant_id,))
        for row, seq, data in saved.fetchall():  # noqa: B007
            damaged = msgspec.msgpack.encode(msgspec.msgpack.decode(data) | {"tracker": b"damaged"})
            db.execute("UPDATE checkpoints SET data = ? WHERE rowid = ?", (damaged, row))
        records = server.history(plant_id, after=seq - 1)
        assert_close([each["x"] for each in records], unbroken_run(LAGGED, t, Y).live.x[seq:])

        db.execute(f"DELETE FROM checkpoints WHERE {own} AND fresh", (plant_id,))  # As retention would.
    refusal = server.http.get(f"/v1/plants/{plant_id}/history", params={"after": seq - 1})
    assert (refusal.status_code, refusal.json()["code"]) == (409, "history_damaged")
    assert f"seq {seq} is damaged" in refusal.json()["detail"]
