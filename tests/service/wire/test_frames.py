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


def packed(rows, header=(b"TL", 1, 0), sizes=(2, 1)):
    """The documented layout, written without the project's own encoder."""
    values = [value for row in rows for value in row]
    return struct.pack(f"<2sBBIII{len(values)}d", *header, len(rows), *sizes, *values)


@pytest.mark.parametrize(
    ("message", "row", "stated"),
    [
        ('{"t": 1.5, "y": [1, null], "u": [3]}', [1.5, 1, NAN, 3], None),
        ('{"y": [NaN, 2]}', [NAN, NAN, 2, NAN], [0b011]),
        ('{"t": "1970-01-01T01:00:02.04+01:00", "y": {"B2_Va": 2}}', [2.04, NAN, 2, NAN], [0b010]),
        (
            '{"t": "2026-03-01T10:00:00.04Z", "y": {"B2_Vm": null}, "u": [3]}',
            [1772359200.04, NAN, NAN, 3],
            [0b101],
        ),
        ('{"t": 0, "y": {"B2_Va": 2, "B2_Vm": 1}, "u": {"load": 3}}', [0, 1, 2, 3], None),
        ('\ufeff[{"t": 0, "u": {"load": 3}}]', [0, NAN, NAN, 3], [0b100]),
        (packed([[1.5, 1, NAN, 3]]), [1.5, 1, NAN, 3], None),
    ],
)
def test_each_form_of_frame_is_read(message, row, stated):
    frames, errors = DECODER.decode(message)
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
    frames, (error,) = DECODER.decode(message)
    assert len(frames.rows) == 0 and said in str(error)
    assert DECODER.decode_plain([message]) is None and DECODER.decode_one(message) is None


def test_good_frames_survive_bad_ones_and_errors_are_bounded():
    frames, errors = DECODER.decode(json.dumps([{"y": [1, 2]}, *[{"y": [1]}] * 500, {"y": [3, 4]}]))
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
    frames, errors = DECODER.decode(message)
    assert frames.rows.shape[1] == 4 and not np.isinf(frames.rows).any()
    assert all(len(str(error).encode()) < 1000 for error in errors)
    if (plain := DECODER.decode_plain([message])) is not None:
        np.testing.assert_array_equal(plain.rows, frames.rows)


@SEEDED
@given(st.lists(PLAIN | st.lists(PLAIN, max_size=3), min_size=1, max_size=3))
def test_the_fast_path_equals_the_plain_one(values):
    messages = list(map(json.dumps, values))
    expected = np.concatenate([DECODER.decode(message)[0].rows for message in messages])
    np.testing.assert_array_equal(DECODER.decode_plain(messages).rows, expected)


@SEEDED
@given(
    (PLAIN | st.lists(PLAIN, max_size=2)).map(json.dumps)
    | st.lists(st.lists(st.floats(), min_size=4, max_size=4), min_size=1, max_size=2).map(packed)
)
@example('{"t": 1.5, "y": [1, 2], "u": [3]}')
@example('{"t": 1.5, "y": [1, 2, 3]}')
@example(packed([[1.5, 1, 2, 3]]))
def test_a_lone_complete_frame_takes_the_fastest_path(message):
    frames, errors = DECODER.decode(message)
    one = DECODER.decode_one(message)
    if errors or frames.stated or len(frames.rows) != 1 or np.isnan(frames.rows).any():
        assert one is None
    elif one or np.abs(frames.rows).max() < 1e300:  # Values whose sum overflows may go the long way.
        assert one == (frames.rows[0, 0], list(frames.rows[0, 1:]), frames.rows.tobytes())
