import json
import struct

import numpy as np
import pytest

from tests.support.samples import LAGGED, assert_records_match, assert_spectra_match, simulate, unbroken_run
from tests.support.server import of_type
from tieline import Plant, Tracker
from tieline_service.wire.records import Sparse, View, Window, encode, encode_spectra, event_record

EVENT = Sparse("event", 7, event_record(7, 1.0, "example", "An event.", {"amplitude": float("nan")}))


@pytest.fixture(scope="module")
def update():
    return unbroken_run(LAGGED, *simulate(LAGGED, 8000))


def records_in(messages):
    return [record for message in messages for record in json.loads(message)]


def test_a_long_update_is_split_below_a_mebibyte_with_sparse_records_first(update):
    messages = encode(update, [EVENT, *encode_spectra(update.spectra)], View(std=True))
    records = records_in(messages)
    assert len(messages) > 2 and max(map(len, messages)) < 2**20
    assert records[0] == {
        "type": "event",
        "seq": 7,
        "t": 1,
        "code": "example",
        "message": "An event.",
        "amplitude": None,
    }
    assert {each["type"] for each in records[1 : 1 + len(update.spectra)]} == {"spectrum"}
    assert_records_match(of_type(records, "estimate"), update.live)
    assert_records_match(of_type(records, "settled"), update.settled)
    assert_spectra_match(of_type(records, "spectrum"), update.spectra)


def test_thinning_keeps_the_multiples_of_every_inside_the_window(update):
    records = records_in(encode(update, [EVENT], View(frozenset(["settled"]), every=7), Window(14, 42)))
    assert [(each["type"], each["seq"]) for each in records] == [("settled", seq) for seq in (21, 28, 35, 42)]
    assert list(records[0]) == ["type", "seq", "t", "x", "d", "flags"]
    assert encode(update, [], View(frozenset(["event"]))) == []


@pytest.mark.parametrize(("std", "kind"), [(False, 2), (True, 4)])
def test_binary_records_have_the_documented_layout(update, std, kind):
    (message,) = encode(update, [], View(frozenset(["settled"]), every=2, std=std, binary=True))
    part = update.settled
    columns = [
        np.arange(len(part)),
        part.t,
        part.flags,
        part.x,
        part.d,
        *([part.x_std, part.d_std] if std else []),
    ]
    expected = np.column_stack(columns)[::2]
    assert struct.unpack_from("<2sBBIII", message) == (b"TL", 1, kind, len(expected), 2, 1)
    np.testing.assert_array_equal(np.frombuffer(message, "<f8", offset=16), expected.ravel())


@pytest.mark.parametrize("topics", [{"estimate"}, {"settled"}, {"estimate", "settled"}, {"event"}])
def test_the_fast_path_for_one_frame_equals_the_plain_one(topics):
    tracker, view = Tracker(Plant.from_dict(LAGGED)), View(frozenset(topics))
    for t, y in zip(*simulate(LAGGED, 20), strict=True):
        update = tracker.process([t], [y])
        assert encode(update, (), view) == encode(update, (), view, Window(after=-1))
