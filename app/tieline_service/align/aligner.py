"""The time rules: which frames are in step, which are resent, and when the clock has really jumped."""

import math
from collections.abc import Callable
from itertools import repeat

import numpy as np

from tieline_service.align import rate
from tieline_service.align.coverage import Coverage
from tieline_service.align.patience import Patience
from tieline_service.align.receipts import Arrival, Receipt, Sender
from tieline_service.align.slots import Slots, Tally
from tieline_service.errors import Invalid
from tieline_service.wire.binary import Rows
from tieline_service.wire.frames import Frames

# A frame within this many slots of the newest is believed at once.
NEAR_SLOTS = 100
CONFIRMING_FRAMES = 3
# Slots already taken must be sent at the pace of real time for this long to count as a clock set back.
STEP_BACK_SECONDS = 10.0
_MAX_SUSPECTS = 64


class Aligner:
    """`now` is a monotonic clock in seconds. Call `tick` at `deadline`; results gather in `slots.closed`."""

    def __init__(
        self,
        *,
        dt: float,
        wait: float | None,
        max_gap: int,
        seq: int,
        coverage: Coverage,
        tally: Tally,
        wall_clock: Callable[[], float],
    ) -> None:
        self._patience = Patience(len(tally.late), dt, wait)
        self.slots = Slots(dt, seq, coverage, self._patience, tally)
        self.rate = rate.RateMeter(dt)
        self.senders: set[Sender] = set()
        self._dt = dt
        self._max_gap = max_gap
        self._near = min(NEAR_SLOTS, max_gap)
        self._tally = tally
        self._wall_clock = wall_clock
        self._suspects: list[Arrival] = []
        self._suspects_until = 0.0
        self._votes: list[float] = []
        self._stale_since: tuple[float, float] | None = None

    @property
    def deadline(self) -> float | None:
        deadline = self.slots.deadline
        if not self._suspects:
            return deadline
        return self._suspects_until if deadline is None else min(deadline, self._suspects_until)

    def offer(self, frames: Frames, receipt: Receipt, now: float) -> None:
        if frames.stated is not None or not self._append_in_step(frames.rows, receipt, now):
            masks = frames.stated or repeat(self._patience.channels)
            for t, row, stated in zip(frames.rows[:, 0].tolist(), frames.rows, masks, strict=False):
                self._place(Arrival(t, row, stated, receipt), now)
                # Only `tick` gives up on a slot: what it lacks may be next in the service's own queue.
                self.slots.close_ready(now, len(self.senders), overdue_too=False)
        self.slots.release()

    def tick(self, now: float) -> None:
        if self._suspects and now >= self._suspects_until:
            self._decide_unconfirmed(now)
        self.slots.close_ready(now, len(self.senders), overdue_too=True)
        self.slots.release()

    def finish(self, now: float) -> None:
        """Settles every frame that is still held."""
        self._decide_unconfirmed(now)
        self.slots.close_all()

    def _append_in_step(self, rows: Rows, receipt: Receipt, now: float) -> bool:
        """The fast path, for complete frames that follow the last one slot by slot."""
        previous, dt = self.slots.coverage.last, self._dt
        if previous is None or self.slots.open or self._votes:
            return False
        first = last = rows.item(0, 0)
        if not 0.5 < (first - previous) / dt < 1.5:
            return False
        if len(rows) == 1:
            self.rate.add(first)
        elif np.abs(np.diff(rows[:, 0]) / dt - 1).max() < 0.5:
            last = rows.item(-1, 0)
            self.rate.extend(rows[-rate.WINDOW :, 0].tolist())
        else:
            return False
        self.slots.append(rows, first, last)
        self._tally.accepted += len(rows)
        self._stale_since = None
        receipt.sender.in_step_at = now
        receipt.fulfil(len(rows), self.slots.seq - 1)
        return True

    def _place(self, arrival: Arrival, now: float) -> None:
        newest, closed = self.slots.newest, self.slots.coverage.last
        if math.isnan(arrival.t):
            t = self._wall_clock() if newest is None else newest + self._dt
            arrival = arrival._replace(t=t, stated=self._patience.channels)
        ahead = 0 if newest is None else self._slots_between(newest, arrival.t)
        if closed is None:
            behind = 0 if newest is None else self._slots_between(arrival.t, self.slots.open[0].t)
            is_new = behind <= self._near
        else:
            behind = self._slots_between(arrival.t, closed)
            is_new = behind < 0
        if is_new and ahead <= self._near + 1:
            self._dismiss_suspects(None if ahead > 0 else arrival.receipt.sender)
            self._accept(arrival, now)
        elif not is_new and behind <= self._near:
            self._ignore(arrival)
        elif self.slots.coverage.holds(arrival.t, self._dt / 2):
            self._place_stale(arrival, now)
        else:
            self._suspect(arrival, now)

    def _slots_between(self, earlier: float, later: float) -> int:
        return round((later - earlier) / self._dt)

    def _is_bridgeable(self, t: float) -> bool:
        return 0 < self._slots_between(self.slots.newest or 0.0, t) <= self._max_gap + 1

    def _accept(self, arrival: Arrival, now: float) -> None:
        opened = len(self.slots.open)
        self.slots.add(arrival, now)
        if len(self.slots.open) > opened:
            self.rate.add(arrival.t)
        arrival.receipt.sender.in_step_at = now
        self._stale_since = None

    def _ignore(self, arrival: Arrival) -> None:
        self._dismiss_suspects(arrival.receipt.sender)
        # A whole frame part of the way to the next slot comes from a feed that is too fast.
        beyond = arrival.t - (self.slots.newest or 0.0)
        if arrival.stated == self._patience.channels and 0.05 < beyond / self._dt <= 0.5:
            self.rate.add(arrival.t)
        self.slots.ignore(arrival)

    def _place_stale(self, arrival: Arrival, now: float) -> None:
        """A resend catches up with the present. A clock that was set back stays behind it."""
        since_t, since = self._stale_since = self._stale_since or (arrival.t, now)
        if now - since >= max(STEP_BACK_SECONDS, CONFIRMING_FRAMES * self._dt):
            self._stale_since = None
            if 0.8 < (arrival.t - since_t) / (now - since) < 1.25:
                self._dismiss_suspects(None)
                self.slots.restart(arrival.t)
                self._accept(arrival, now)
                return
        self._ignore(arrival)

    def _suspect(self, arrival: Arrival, now: float) -> None:
        """Holds a frame from another time until the frames after it confirm or refute that time."""
        if self._votes and abs(self._slots_between(self._votes[-1], arrival.t)) > self._near + 1:
            if arrival.t > self._votes[-1]:
                self._decide_unconfirmed(now)
            self._dismiss_suspects(None)
            self._place(arrival, now)
            return
        if not self._suspects:
            self._suspects_until = now + min(max(0.25, (CONFIRMING_FRAMES + 1) * self._dt), 1.0)
        self._suspects.append(arrival)
        arrival.receipt.sender.in_step_at = -math.inf
        if not self._votes or self._slots_between(self._votes[-1], arrival.t) > 0:
            self._votes = [*self._votes[1 - CONFIRMING_FRAMES :], arrival.t]
        if len(self._votes) == CONFIRMING_FRAMES:
            self._confirm(now)
        if len(self._suspects) > _MAX_SUSPECTS:
            self._refuse_suspects()

    def _confirm(self, now: float) -> None:
        first = min(arrival.t for arrival in self._suspects)
        if not self._is_bridgeable(first):
            recently = now - max(1.0, 2 * self._dt)
            if any(sender.in_step_at > recently for sender in self.senders):
                return  # Another feed still keeps the old time.
            self.slots.restart(first)
        self._accept_suspects(now)

    def _decide_unconfirmed(self, now: float) -> None:
        """With no word against it, a gap short enough to bridge is believed; a jump is not."""
        if self._suspects and self._is_bridgeable(self._suspects[0].t):
            self._accept_suspects(now)
        self._refuse_suspects()

    def _accept_suspects(self, now: float) -> None:
        suspects, self._suspects, self._votes = self._suspects, [], []
        for arrival in suspects:
            self._accept(arrival, now)

    def _dismiss_suspects(self, only_from: Sender | None) -> None:
        if only_from is None or any(each.receipt.sender is only_from for each in self._suspects):
            self._refuse_suspects()
            self._votes = []

    def _refuse_suspects(self) -> None:
        for arrival in self._suspects:
            step = arrival.t - (self.slots.newest or 0.0)
            side = "after" if step > 0 else "before"
            message = (
                f"t: {arrival.t!r} is {abs(step):.6g} s {side} the plant's latest "
                f"frame, so the frame was dropped. Check the feed's clock. A new time is adopted once "
                f"{CONFIRMING_FRAMES} frames in a row keep it and no other feed keeps the old one."
            )
            self.rate.add(arrival.t)
            arrival.receipt.refuse(1, Invalid(message, "time_jump"))
        self._suspects = []
