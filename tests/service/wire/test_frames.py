import json
import math
import struct

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tieline_service.wire.frames import FrameDecoder

NAN = math.nan
DECODER = FrameDecoder(["B2_Vm", "B2_Va"], ["load"])
SEEDED = settings(max_examples=300, deadline=None, derandomize=True, database=None)


def decode(message):
    frames, faults = DECODER.decode([message])
    return frames, [error for errors in faults for error in errors]


def packed(rows, header=(b"TL", 1, 0), sizes=(2, 1)):
    """The documented layout, written without the project's own encoder."""
    values = [value for row in rows for value in row]
    return struct.pack(f"<2sBBIII{len(values)}d", *header, len(rows), *sizes, *values)


@pytest.mark.parametrize(
    ("message", "row", "stated"),
    [
        ('{"t": 1.5, "y": [1, null], "u": [3]}', [1.5, 1, NAN, 3], [0b111]),
        ('{"y": [NaN, 2]}', [NAN, NAN, 2, NAN], [0b011]),
        ('{"t": "1970-01-01T01:00:02.04+01:00", "y": {"B2_Va": 2}}', [2.04, NAN, 2, NAN], [0b010]),
        (
            '{"t": "2026-03-01T10:00:00.04Z", "y": {"B2_Vm": null}, "u": [3]}',
            [1772359200.04, NAN, NAN, 3],
            [0b101],
        ),
        ('{"t": 0, "y": {"B2_Va": 2, "B2_Vm": 1}, "u": {"load": 3}}', [0, 1, 2, 3], [0b111]),
        ('\ufeff[{"t": 0, "u": {"load": 3}}]', [0, NAN, NAN, 3], [0b100]),
        (packed([[1.5, 1, NAN, 3]]), [1.5, 1, NAN, 3], [0b111]),
    ],
)
def test_each_form_of_frame_is_read(message, row, stated):
    frames, errors = decode(message)
    assert errors == [] and frames.stated == stated
    np.testing.assert_array_equal(frames.rows, [row])


@pytest.mark.parametrize(
    ("message", "said"),
    [
        ("{", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("3", "A frame is an object"),
        ('{"t": 1}', "y: missing"),
        ('{"time": 1, "y": [1, 2]}', "'time': unknown key"),
        ('{"y": [1]}', "y: expected 2 values, got 1"),
        ('{"y": [1, 2], "u": []}', "u: expected 1 values, got 0"),
        ('{"y": 1}', "y: expected an array or an object"),
        ('{"y": {"B2_vm": 1}}', "Did you mean 'B2_Vm'?"),
        ('{"y": [1, "2"]}', "y.B2_Va: '2' is not a finite number"),
        ('{"y": [true, 2]}', "y.B2_Vm: True"),
        ('{"y": [1e999, 2]}', "y.B2_Vm: inf"),
        ('{"y": [1%s, 2]}' % ("0" * 400), "y.B2_Vm"),
        ('{"t": 1700000000020, "y": [1, 2], "u": [3]}', "not ms"),
        ('{"t": NaN, "y": [1, 2]}', "t: nan is not a time"),
        ('{"t": "2026-03-01T10:00:00", "y": [1, 2]}', "no time zone"),
        ('{"t": "yesterday", "y": [1, 2]}', "not an ISO 8601 time"),
        (b'{"y": [1, 2], "u": [3]}', "Send JSON as text"),
        (packed([[0, 1, 2, 3]])[:-1], "make a message of 48 bytes"),
        (packed([[0, 1, 2, 3]], sizes=(3, 0)), "expected kind 0 with 2 outputs"),
        (packed([], header=(b"TL", 2, 0)), "version 2"),
        (packed([[0, math.inf, 2, 3]]), "infinite"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_frame_gets_an_error_that_names_the_fault(message, said):
    frames, (error,) = decode(message)
    assert len(frames.rows) == 0 and said in str(error)


def test_good_frames_survive_bad_ones_and_errors_are_bounded():
    frames, errors = decode(json.dumps([{"y": [1, 2]}, *[{"y": [1]}] * 500, {"y": [3, 4]}]))
    assert frames.rows[:, 1].tolist() == [1, 3]
    assert str(errors[0]).startswith("frame 1: y:")
    assert (len(errors), sum(error.frames for error in errors)) == (101, 500)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text() | st.datetimes().map("{}Z".format),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["t", "y", "u", "B2_Vm", "load", "\ud800"]), inner, max_size=3)
    ),
    max_leaves=8,
)
NUMBER = st.none() | st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**70), 2**70)
PLAIN = st.fixed_dictionaries(
    {"y": st.lists(NUMBER, min_size=2, max_size=2), "u": st.lists(NUMBER, min_size=1, max_size=1)},
    optional={"t": st.floats(-1e11, 1e11)},
)


@st.composite
def damaged(draw):
    whole = draw(st.sampled_from([packed([[0, 1, 2, 3]] * 2), b'[{"t": 1.5, "y": [1, null], "u": [3]}]']))
    start = draw(st.integers(0, len(whole)))
    message = whole[:start] + draw(st.binary(max_size=4)) + whole[start + draw(st.integers(0, 4)) :]
    return message if whole.startswith(b"TL") else message.decode("latin-1")


@SEEDED
@given(JSON.map(json.dumps) | st.text() | st.binary() | damaged())
def test_no_message_crashes_the_decoder_or_passes_an_infinity(message):
    frames, errors = decode(message)
    assert frames.rows.shape[1] == 4 and not np.isinf(frames.rows).any()
    assert all(len(str(error).encode()) < 1000 for error in errors)


@SEEDED
@given(st.lists(PLAIN, min_size=1, max_size=3))
@example([{"t": 1.5, "y": [1, 2], "u": [3]}, {"y": {"B2_Va": 2}}, {"t": 1.5, "y": [1, 2, 3]}])
def test_a_faulty_neighbour_changes_nothing_about_a_frame(values):
    alone, errors = decode(json.dumps(values))
    beside, more = decode(json.dumps([*values, "no frame"]))
    np.testing.assert_array_equal(alone.rows, beside.rows)
    assert alone.stated == beside.stated and len(more) == len(errors) + 1


def test_messages_of_every_kind_make_one_batch_in_order():
    messages = ['{"t": 1, "y": [1, 2], "u": [3]}', "[", packed([[2, 4, NAN, 6]]), '{"t": 3, "u": [7]}']
    frames, faults = DECODER.decode(messages)
    np.testing.assert_array_equal(frames.rows, [[1, 1, 2, 3], [2, 4, NAN, 6], [3, NAN, NAN, 7]])
    assert frames.stated == [0b111, 0b111, 0b100] and len(faults) == 1
