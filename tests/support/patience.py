"""How tests wait. A limit is there to end a test that hangs, never to judge a machine's speed."""

import time

# For one step, such as a start or an answer, which takes a few seconds at most on an idle machine.
STEP_SECONDS = 300


def pauses(seconds=STEP_SECONDS, progress=lambda: None):
    """How long to sleep between looks. Fails once `progress()` has stayed the same for `seconds`."""
    began = moved = time.monotonic()
    reached = progress()
    while True:
        now = time.monotonic()
        if (latest := progress()) != reached:
            reached = latest
            moved = now
        assert now - moved < seconds, f"still false, with no progress for {seconds} s"
        # Looks take the processor from what is awaited, so they thin out as the wait grows.
        yield min(0.02 + (now - began) / 20, 0.5)
