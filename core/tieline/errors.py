"""The exception tree. Every message names the cause and the remedy."""

from collections.abc import Sequence
from typing import NamedTuple


class TielineError(Exception):
    """Root of every error that Tieline raises on purpose."""


class Problem(NamedTuple):
    """One fault in a plant document; `field` is a dotted path such as `estimator.lag`."""

    field: str
    message: str


class PlantError(TielineError, ValueError):
    """The plant document is malformed, or no estimator can be designed for it."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        super().__init__(problems)
        self.problems = tuple(problems)

    @classmethod
    def at(cls, field: str, message: str) -> "PlantError":
        return cls([Problem(field, message)])

    def __str__(self) -> str:
        return " ".join(f"{field}: {message}" for field, message in self.problems)


class FrameError(TielineError, ValueError):
    """A frame does not fit the plant. The estimator is unchanged."""


class CheckpointError(TielineError, ValueError):
    """A saved state is damaged, or belongs to another plant or to a later release."""
