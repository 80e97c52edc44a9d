"""What an open slot waits for."""


def default_wait(dt: float) -> float:
    return min(max(0.2, dt / 2), 2.0)


class Patience:
    """A plant that sets `alignment.wait` always waits for everything. Any other learns what is futile.

    It then stops waiting for whatever has not come for a while, and for the rest of a frame where a lone
    feed has never sent a slot in parts. One frame that proves it wrong makes it wait again.
    """

    def __init__(self, channels: int, dt: float, wait: float | None) -> None:
        self.wait = default_wait(dt) if wait is None else wait
        self.channels = (1 << channels) - 1
        # One bit beyond the channels stands for the skipped slots before an open one.
        self.skipped = 1 << channels
        self._learns = wait is None
        self._give_up_after = max(1.0, 3 * dt)
        self._doubted = self._absent = 0
        self._doubted_since = 0.0
        self._merges = self._lone = False

    def awaits(self, lacking: int, feeds: int) -> bool:
        if self._lone and feeds <= 1:
            lacking &= self.skipped
        return bool(lacking & ~self._absent)

    def heard(self, stated: int) -> None:
        self._doubted &= ~stated
        self._absent &= ~stated

    def saw_parts(self) -> None:
        """Two frames had different channels for one slot."""
        self._merges, self._lone = True, False

    def waited_in_vain(self, lacking: int, now: float) -> None:
        if not self._learns:
            return
        self._lone |= bool(lacking & self.channels) and not self._merges
        overdue = now - self._doubted_since >= self._give_up_after
        if overdue:
            self._absent |= self._doubted & lacking
        if overdue or not self._doubted:
            self._doubted, self._doubted_since = lacking & ~self._absent, now
