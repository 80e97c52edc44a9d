"""Run time: synchronous state machines that take frames and give records. No clock, no I/O."""
