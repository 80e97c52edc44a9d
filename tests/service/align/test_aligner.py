import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tieline_service.align.aligner import Aligner
from tieline_service.align.grid import Coverage
from tieline_service.align.receipts import Receipt, Sender
from tieline_service.align.slots import Jump, Tally
from tieline_service.wire.frames import Frames

T0, DT = 1_700_000_000.0, 0.02
HOUR = 180_000
A, B, BOTH = 0b01, 0b10, 0b11


class Bench:
    """An aligner for two channels, with frames named by their slot and a clock that the test moves."""

    def __init__(self, wait=None, spans=(), wall=T0):
        self.tally, self.now, self.feeds = Tally(2), 0.0, {}
        self.aligner = Aligner(
            dt=DT,
            wait=wait,
            max_gap=3000,
            seq=0,
            coverage=Coverage(spans),
            tally=self.tally,
            wall_clock=lambda: wall + self.now,
        )

    def send(self, *slots, stated=BOTH, feed="a"):
        sender = self.feeds.setdefault(feed, Sender())
        self.aligner.senders.add(sender)
        rows = [[T0 + DT * k, k if stated & A else math.nan, k if stated & B else math.nan] for k in slots]
        receipt = Receipt(sender, messages=1, pending=len(slots))
        stamps = [row[0] for row in rows]
        self.aligner.offer(Frames(np.array(rows), stamps, [stated] * len(rows)), receipt, self.now)
        return receipt

    def wait(self, seconds):
        self.now += seconds
        if self.aligner.deadline is not None and self.aligner.deadline <= self.now:
            self.aligner.tick(self.now)
        self.aligner.timeline.note_pace()

    def post(self, slot):
        """One frame from a sender that lasts until it has its reply. Returns whether it was used."""
        receipt = self.send(slot, feed=object())
        while receipt.pending:
            self.wait(DT)
        self.aligner.senders.remove(receipt.sender)
        return not (receipt.refused or receipt.ignored)

    def post_live(self, slots):
        """Posts each frame when it is due, and returns those that were not used."""
        lost = []
        for slot in slots:
            self.wait(max(0, slot * DT - self.now))
            lost += [] if self.post(slot) else [slot]
        return lost

    def stored(self, index=0):
        return [value for value in self.channel(index) if value is not None]

    @property
    def rows(self):
        closed = (each for each in self.aligner.slots.closed if not isinstance(each, Jump))
        return np.concatenate([np.empty((0, 3)), *closed])

    def channel(self, index=0):
        return [None if math.isnan(value) else value for value in self.rows[:, 1 + index]]

    @property
    def jumps(self):
        return [round(each.step / DT) for each in self.aligner.slots.closed if isinstance(each, Jump)]

    def errors(self, feed="a"):
        return [error.code for error in self.feeds[feed].errors]


@pytest.mark.parametrize("wait", [None, 5.0])
def test_a_complete_feed_never_waits(wait):
    bench = Bench(wait)
    for slot in range(5):
        receipt = bench.send(slot)
        assert (receipt.pending, receipt.seq, bench.aligner.deadline) == (0, slot, None)


@pytest.mark.parametrize("period", [0.8, 0.97, 1.03, 1.2])
def test_the_grid_follows_a_drifting_clock_without_a_gap(period):
    bench = Bench()
    bench.send(*(period * k for k in range(500)))
    assert len(bench.rows) == 500 and not np.isnan(bench.rows).any()


def test_an_odd_step_that_shifts_all_later_stamps_costs_no_frame():
    bench = Bench()
    slots = [*range(100), *(k + 0.5 for k in range(99, 200)), *(k + 0.17 for k in range(200, 300))]
    bench.send(*slots)
    assert bench.channel() == slots


def test_the_shared_bunched_frames_fill_their_slots(shared):
    frames = json.loads((shared / "recordings/forms/bunched_frames.json").read_text())
    bench = Bench()
    bench.send(*((frame["t"] - frames[0]["t"]) / DT for frame in frames))
    assert len(bench.stored()) == len(bench.rows) == 200 and bench.aligner.rate.wrong_period is None


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("together", [True, False])
def test_jitter_makes_no_gap_and_a_resend_no_slot(seed, together):
    bench = Bench()
    slots = (1.0002 * np.arange(1500) + np.random.default_rng(seed).uniform(-0.35, 0.35, 1500)).tolist()
    for part in [slots] if together else [[slot] * 2 for slot in slots]:
        bench.send(*part)
        assert bench.aligner.rate.wrong_period is None
    assert bench.send(*slots).ignored == len(slots)
    assert bench.channel() == slots


@pytest.mark.parametrize("together", [True, False])
def test_an_early_frame_and_then_a_late_one_have_no_gap_between_them(together):
    bench, slots = Bench(), [-0.3, 1.3, 2, 3]
    for message in [slots] if together else zip(slots):
        bench.send(*message)
    assert bench.channel() == slots


def test_a_frame_lost_from_a_jittery_feed_leaves_its_own_slot_empty():
    bench = Bench(wait=0.0)
    slots = (np.arange(1500) + np.random.default_rng(0).uniform(-0.35, 0.35, 1500)).tolist()
    expected = [None if k % 20 == 19 else slot for k, slot in enumerate(slots)][:-1]
    bench.send(*(slot for slot in expected if slot is not None))
    assert bench.channel() == expected


def test_two_jittery_feeds_meet_in_their_slots():
    bench = Bench()
    first, second = (np.arange(1000) + np.random.default_rng(0).uniform(-0.3, 0.3, (2, 1000))).tolist()
    for a, b in zip(first, second, strict=True):
        bench.send(a, stated=A)
        bench.send(b, stated=B, feed="b")
    assert (bench.channel(0), bench.channel(1)) == (first, second)


def test_frames_without_a_time_take_the_next_slot():
    bench = Bench()
    bench.send(math.nan, math.nan, 2, math.nan)
    np.testing.assert_allclose(bench.rows[:, 0], T0 + DT * np.arange(4), rtol=0, atol=1e-6)


def test_a_skipped_slot_waits_for_its_frame_and_then_becomes_a_gap():
    bench = Bench()
    bench.send(0, 2, 1)
    held = bench.send(5)
    assert bench.channel() == [0, 1, 2] and held.pending == 1
    bench.wait(0.2)
    assert bench.channel() == [0, 1, 2, None, None, 5] and (held.pending, held.seq) == (0, 5)
    np.testing.assert_allclose(np.diff(bench.rows[:, 0]), DT, atol=1e-6)

    late = bench.send(3, 2, 5)
    assert bench.tally.ignored == {"late": 1, "duplicate": 2}
    assert (late.pending, late.ignored, late.seq, len(bench.rows)) == (0, 3, 5, 6)


def test_a_wait_of_zero_holds_nothing():
    bench = Bench(wait=0.0)
    bench.send(0, 2)
    bench.send(3, stated=A)
    assert bench.channel(1) == [0, None, 2, None]


def test_a_feed_that_loses_frames_stops_waiting_for_them_until_one_comes_late():
    bench = Bench()
    for slot in range(0, 16, 2):
        bench.send(slot)
        bench.wait(0.3)
    assert bench.send(16).pending == 0
    bench.send(15)
    assert bench.send(18).pending == 1


def test_two_feeds_fill_each_slot_in_any_order():
    bench = Bench()
    first = bench.send(1, 2, stated=A)
    bench.wait(0.05)
    bench.send(0, 2, stated=B, feed="b")
    assert len(bench.rows) == 0 and first.pending == 2
    bench.send(0, stated=A)
    bench.send(1.1, stated=B, feed="b")
    assert (bench.channel(0), bench.channel(1)) == ([0, 1, 2], [0, 1.1, 2])
    assert (first.pending, first.seq) == (0, 2)
    np.testing.assert_allclose(bench.tally.delay, [0, 0.1])


def test_a_slot_closes_without_a_late_channel_which_is_then_counted():
    bench = Bench(wait=0.1)
    bench.send(0, stated=A)
    bench.wait(0.09)
    assert len(bench.rows) == 0
    bench.wait(0.02)
    bench.send(0, stated=B, feed="b")
    assert bench.channel(1) == [None] and bench.tally.late.tolist() == [0, 1]


@pytest.mark.parametrize(("wait", "pending"), [(None, 0), (0.2, 1)])
def test_a_lone_feed_that_omits_names_waits_once_unless_the_plant_sets_a_wait(wait, pending):
    bench = Bench(wait)
    bench.send(0, stated=A)
    bench.wait(0.2)
    assert bench.send(1, stated=B).pending == pending


def test_one_socket_that_turns_out_to_send_slots_in_parts_is_waited_for_again():
    bench = Bench()
    bench.send(0, stated=A)
    bench.wait(0.2)
    for slot in (1, 2):
        bench.send(slot, stated=A)
        bench.send(slot, stated=B)
    assert bench.channel(1) == [None, None, 2]


def test_a_dead_feed_is_given_up_and_taken_back():
    bench = Bench()
    bench.send(0, stated=B, feed="b")
    for slot in range(100):
        receipt = bench.send(slot, stated=A)
        bench.wait(DT)
    assert receipt.pending == 0 and len(bench.rows) == 100
    for slot in (99, 100):
        bench.send(slot, stated=A)
        bench.send(slot, stated=B, feed="b")
    assert bench.channel(1)[-2:] == [None, 100]


@pytest.mark.parametrize("whole", [[100], [100, 101, 102]])
def test_a_channel_that_returns_in_whole_frames_is_waited_for_again_and_its_value_kept(whole):
    bench = Bench()
    bench.send(0, stated=B, feed="b")
    for slot in range(100):
        bench.send(slot, stated=A)
        bench.wait(DT)
    bench.send(*whole)
    following = whole[-1] + 1
    assert bench.send(following, stated=A).pending == 1
    bench.send(following, stated=B, feed="b")
    assert bench.channel(1)[-1] == following


@pytest.mark.parametrize("stray", [-T0 / DT, 2e10, HOUR, 1500])
@pytest.mark.parametrize("together", [True, False])
def test_one_frame_from_another_time_is_refused_and_harms_nothing(stray, together):
    bench, slots = Bench(), [0, 1, stray, 2, stray + 1, 3, stray + 2, 4]
    for _ in range(2):  # The second time, as a resend.
        for part in [slots] if together else [[slot] for slot in slots]:
            bench.send(*part)
    assert (bench.channel(), bench.jumps, bench.errors()) == ([0, 1, 2, 3, 4], [], ["time_jump"] * 6)


def test_a_stray_first_frame_is_overruled():
    bench = Bench()
    bench.send(-T0 / DT, 0, 1, 2, 3)
    assert bench.channel()[1:] == [0, 1, 2, 3] and len(bench.jumps) == 1


def test_a_frozen_wrong_clock_never_confirms_itself():
    bench = Bench()
    bench.send(0, *[HOUR] * 200)
    bench.wait(1)
    assert bench.channel() == [0] and bench.jumps == []


@pytest.mark.parametrize("step", [HOUR, -HOUR, 10**10])
def test_a_confirmed_jump_restarts_and_loses_no_frame(step):
    bench, slots = Bench(), [0, 1, step, step + 1, step + 2, step + 3]
    for slot in slots:
        bench.send(slot)
        bench.wait(DT)
    assert (bench.channel(), bench.jumps, bench.errors()) == (slots, [step - 1], [])

    resent = Bench(spans=bench.aligner.slots.coverage.spans)
    assert resent.send(*slots).ignored == 6 and resent.errors() == []


def test_a_jump_is_confirmed_even_by_frames_that_each_wait_for_their_reply():
    bench = Bench()
    for slot in (0, HOUR, HOUR + 1, HOUR + 2, HOUR + 3):
        bench.send(slot)
        bench.wait(1)
    assert (bench.channel(), bench.errors()) == ([0, HOUR + 2, HOUR + 3], ["time_jump"] * 2)


@pytest.mark.parametrize("lead", [90, 500, 2900])
@pytest.mark.parametrize("every", [1, 150])
def test_a_live_feed_loses_only_its_stamp_from_the_future(lead, every):
    bench, slots = Bench(), list(range(0, 1500, every))
    assert bench.post_live(slots[: len(slots) // 2]) == []
    assert not bench.post(bench.stored()[-1] + lead)
    assert bench.post_live(slots[len(slots) // 2 :]) == []
    assert (bench.stored(), bench.jumps) == (slots, [])


def test_a_live_feed_whose_clock_steps_ahead_loses_one_frame_or_none():
    posting, streaming = Bench(), Bench()
    for bench in (posting, streaming):
        bench.post_live(range(200))
    assert [posting.post(slot) for slot in (700, 701, 702)] == [False, True, True]
    streaming.send(700, 701, 702)
    streaming.wait(1)
    assert streaming.stored()[200:] == [700, 701, 702] and posting.jumps == streaming.jumps == []


def test_a_stray_that_passed_for_a_gap_in_a_replay_costs_no_later_frame():
    bench, slots = Bench(), [0, 1, 1500, 2, 3, 4]
    assert all(bench.post(slot) for slot in slots)
    assert not any(bench.post(slot) for slot in slots)
    assert (bench.stored(), bench.jumps) == (slots, [-1498])
    bench.send(*range(400, 2000))
    bench.wait(1)
    assert (bench.stored(), bench.jumps) == ([*slots, *range(400, 2000)], [-1498])


@pytest.mark.parametrize("slots", [[0, 500, 501, 2], [0, 500, 499], [0, 1, 500, 1]])
def test_a_late_or_resent_frame_does_not_undo_a_gap(slots):
    bench = Bench()
    assert [bench.post(slot) for slot in slots] == [True] * (len(slots) - 1) + [False]
    assert bench.jumps == []


@pytest.mark.parametrize("every", [1, 150])
@pytest.mark.parametrize("wall", [T0, T0 + 1e8])
def test_an_outage_that_the_clock_saw_too_costs_no_frame(every, wall):
    bench, slots = Bench(wall=wall), [0, every, HOUR, HOUR + every, HOUR + 2 * every]
    assert bench.post_live(slots) == []
    assert (bench.stored(), bench.jumps) == (slots, [HOUR - every])


def test_after_a_restart_of_the_service_only_the_present_is_believed_at_once():
    bench = Bench(spans=[(T0 - 7200, T0 - 3600)])
    assert [bench.post(slot) for slot in (-T0 / DT, 2e10, -HOUR / 2, 0)] == [False, False, False, True]


@pytest.mark.parametrize("outage", [1000, HOUR])
@pytest.mark.parametrize(("stops", "resumes"), [(0, 0), (300, 0), (-300, 0), (0, 300), (0, -300)])
def test_two_feeds_catch_up_across_outages_and_lose_nothing(outage, stops, resumes):
    def backlog(stop, resume):
        starts = (2000 + outage + resume, 4000 + 2 * outage)
        return [
            *range(2000 + stop),
            *range(starts[0], 4000 + outage),
            *range(starts[1], starts[1] + 500),
        ]

    bench, leader, laggard = Bench(), backlog(0, 0), backlog(stops, resumes)
    bench.send(0, stated=B, feed="b")
    bench.send(*leader, stated=A)
    for start in range(1, len(laggard), 100):
        bench.send(*laggard[start : start + 100], stated=B, feed="b")
        bench.wait(0.1)
    bench.wait(1)
    assert bench.errors("a") == bench.errors("b") == []
    assert (bench.stored(0), bench.stored(1)) == (leader, laggard)
    assert len(bench.jumps) == (2 if outage == HOUR else 0)


def test_a_leader_goes_on_alone_if_the_other_feed_does_not_come_back():
    bench, slots = Bench(), [0, *range(HOUR, HOUR + 9000)]
    bench.send(0, stated=B, feed="b")
    bench.send(*slots, stated=A)
    assert [bench.aligner.is_far_ahead(bench.feeds[feed]) for feed in "ab"] == [True, False]
    for _ in range(6):
        bench.wait(0.3)
    assert (bench.stored(), bench.errors()) == (slots, [])


@pytest.mark.parametrize("slots", [[0, 500], [0, 500, 501, 502], [0, 500, 1000, 1001]])
def test_a_long_gap_that_nothing_refutes_is_bridged(slots):
    bench = Bench()
    bench.send(*slots)
    bench.wait(1)
    bench.wait(1)
    assert [value for value in bench.channel() if value is not None] == slots
    assert len(bench.rows) == slots[-1] + 1 and bench.jumps == []


@pytest.mark.parametrize("offset", [1500, HOUR, -HOUR])
def test_a_feed_with_a_wrong_clock_cannot_overrule_a_live_one(offset):
    bench = Bench(wait=0.0)
    for slot in range(0, 300, 5):
        bench.send(*range(slot, slot + 5), stated=A)
        bench.send(*range(offset + slot, offset + slot + 5), stated=B, feed="b")
        bench.wait(5 * DT)
    assert bench.channel() == list(range(300)) and set(bench.errors("b")) == {"time_jump"}


def test_two_feeds_whose_clocks_step_together_restart_once():
    bench = Bench()
    for slot in (0, 1, *range(HOUR, HOUR + 5)):
        bench.send(slot, stated=A)
        bench.send(slot, stated=B, feed="b")
    assert bench.channel(0) == bench.channel(1) == [0, 1, *range(HOUR, HOUR + 5)] and len(bench.jumps) == 1


@pytest.mark.parametrize(("pace", "jumps"), [(1, 1), (3, 0), (0.3, 0)])
def test_taken_slots_at_the_pace_of_real_time_are_a_clock_set_back_and_otherwise_a_resend(pace, jumps):
    bench = Bench()
    bench.send(*range(5000))
    for slot in range(2000):
        bench.send(slot)
        bench.wait(DT / pace)
    assert len(bench.jumps) == jumps
    assert bench.tally.ignored["duplicate"] == pytest.approx(500 if jumps else 2000, abs=2)


@pytest.mark.parametrize("period", [0.25, 0.5, 5 / 6, 1.2, 2, 10])
@pytest.mark.parametrize("together", [True, False])
def test_a_wrong_rate_is_measured(period, together):
    bench, slots = Bench(wait=0.0), [period * k for k in range(200)]
    for part in [slots[:1], slots[1:]] if together else [[slot] for slot in slots]:
        bench.send(*part)
    assert bench.aligner.rate.wrong_period == pytest.approx(period * DT, rel=0.01)


def test_jitter_and_losses_are_not_a_wrong_rate():
    bench, chance = Bench(wait=0.0), np.random.default_rng(0)
    for slot in range(3000):
        if chance.random() > 0.2:
            bench.send(slot + chance.uniform(-0.1, 0.1))
        assert bench.aligner.rate.wrong_period is None


SLOTS = st.builds(
    float.__add__, st.sampled_from([0.0, 0.0, 0.4, 150.0, 1e6, -1e6]), st.integers(0, 8).map(float)
)
STEPS = st.tuples(
    st.lists(SLOTS | st.just(math.nan), min_size=1, max_size=6),
    st.sampled_from([A, B, BOTH]),
    st.sampled_from("ab"),
    st.sampled_from([0, 0.1, 1, 11]),
)


@settings(max_examples=300)
@given(st.lists(STEPS, max_size=15), st.sampled_from([None, 0.0, 0.5]))
def test_every_frame_is_answered_and_time_runs_forward_between_restarts(steps, wait):
    bench, receipts = Bench(wait), []
    for slots, stated, feed, pause in steps:
        receipts.append(bench.send(*slots, stated=stated, feed=feed))
        bench.wait(pause)
    bench.wait(2)
    bench.wait(2)
    assert bench.aligner.deadline is None and bench.aligner.slots.seq == len(bench.rows)
    assert all(receipt.pending == 0 and receipt.seq < len(bench.rows) for receipt in receipts)
    previous = -math.inf
    for each in bench.aligner.slots.closed:
        if isinstance(each, Jump):
            previous = -math.inf
        else:
            assert (np.diff(each[:, 0], prepend=previous) > 0).all()
            previous = each[-1, 0]


@settings(max_examples=100)
@given(st.lists(STEPS, max_size=15), st.sampled_from([None, 0.0, 0.5]))
def test_frames_get_the_same_slots_in_one_message_as_in_many(steps, wait):
    together, singly = Bench(wait), Bench(wait)
    for slots, stated, feed, pause in steps:
        together.send(*slots, stated=stated, feed=feed)
        for slot in slots:
            singly.send(slot, stated=stated, feed=feed)
        together.wait(pause)
        singly.wait(pause)
    np.testing.assert_array_equal(together.rows, singly.rows)
    assert (together.jumps, together.tally.ignored) == (singly.jumps, singly.tally.ignored)


def test_a_feed_that_drains_a_backlog_is_waited_for_and_one_that_is_late_is_not():
    bench = Bench(0.2)
    bench.send(*range(2000), stated=A)
    for start in range(0, 1000, 100):
        bench.send(*range(start, start + 100), stated=B, feed="b")
        bench.wait(0.1)
    assert bench.channel(1) == list(range(1000))
    for slot in range(1000, 1020):
        bench.send(slot, stated=B, feed="b")
        bench.wait(DT)
    assert len(bench.rows) == 2000


def test_resending_is_safe_across_a_clock_set_back():
    bench = Bench()
    for _ in range(2):
        bench.send(*range(50), *range(-1000, -950))
        assert len(bench.rows) == 100


def test_frames_so_far_apart_that_all_are_refused_are_told_the_rate():
    bench = Bench()
    for hour in range(40):
        bench.send(hour * HOUR)
        bench.wait(1)
    assert bench.aligner.rate.wrong_period == pytest.approx(3600)


JITTERY = st.lists(st.floats(0.3, 1.9), min_size=1, max_size=30).map(lambda steps: np.cumsum(steps).tolist())


@settings(max_examples=200)
@given(JITTERY, st.lists(STEPS, max_size=15), st.sampled_from([None, 0.0, 0.5]))
def test_frames_that_pass_in_step_fare_as_if_each_had_opened_its_slot(first, steps, wait):
    passing, opening = Bench(wait), Bench(wait)
    opening.aligner._pass_in_step = lambda frames, start, receipt, now: start
    outcomes = []
    for bench in (passing, opening):
        receipts = [bench.send(*(slot - first[-1] - 1 for slot in first))]
        for slots, stated, feed, pause in steps:
            receipts.append(bench.send(*slots, stated=stated, feed=feed))
            bench.wait(pause)
        fates = [(each.pending, each.seq, each.ignored, each.refused) for each in receipts]
        tally = bench.tally
        outcomes.append(
            (fates, bench.jumps, bench.aligner.deadline, tally.accepted, tally.gaps, tally.ignored)
        )
    assert outcomes[0] == outcomes[1]
    np.testing.assert_array_equal(passing.rows, opening.rows)
