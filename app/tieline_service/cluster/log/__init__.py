"""One plant's log, kept in a stream of its own."""
