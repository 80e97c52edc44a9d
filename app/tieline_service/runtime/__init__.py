"""Live plants: log, estimate, publish, and recompute history."""
