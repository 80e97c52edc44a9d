"""Spreads the costly work at the end of a spectrum segment over the event loop's idle moments.

Plants that start together finish their segments in the same frame. Done at once, their spectra would hold
up the estimates of a whole fleet for many frames.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable

Chore = Callable[[], None]

# Up to this many plants may do their chore at once within this time.
_BURST_PLANTS = 3
_BURST_SECONDS = 0.02
# A turn of the loop this short had nothing else to do.
_IDLE_TURN_SECONDS = 100e-6
# With no idle moment, this pace still clears some 260 plants in a segment of 256 frames at 60 a second.
_LONGEST_PAUSE_SECONDS = 0.016
_MOST_IN_A_TURN = 4


class Chores:
    def __init__(self) -> None:
        self._call_soon = asyncio.get_running_loop().call_soon
        self._waiting: deque[Chore] = deque()
        self._recent: dict[object, float] = {}
        self._last_turn = self._last_chore = 0.0

    def may_do_now(self, plant: object) -> bool:
        now = time.perf_counter()
        self._recent = {each: at for each, at in self._recent.items() if now - at < _BURST_SECONDS}
        if self._waiting or len(self._recent.keys() - {plant}) >= _BURST_PLANTS:
            return False
        self._recent[plant] = now
        return True

    def add(self, chore: Chore) -> None:
        if not self._waiting:
            self._last_chore = time.perf_counter()
            self._call_soon(self._take_turn)
        self._waiting.append(chore)

    def _take_turn(self) -> None:
        now = time.perf_counter()
        try:
            if now - self._last_turn < _IDLE_TURN_SECONDS:
                self._last_chore = now
                self._waiting.popleft()()
            # Long turns must keep the pace too, or the chores that are left would all be forced at once.
            for _ in range(_MOST_IN_A_TURN):
                if self._waiting and now - self._last_chore > _LONGEST_PAUSE_SECONDS:
                    self._last_chore += _LONGEST_PAUSE_SECONDS
                    self._waiting.popleft()()
        finally:
            # Counted from before the chore, so that the frames which came during it go first.
            self._last_turn = now
            if self._waiting:
                self._call_soon(self._take_turn)
