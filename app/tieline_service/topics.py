"""The table of topics: all that the stream, history, CSV, tokens and the client know of each.

A new analysis is one row of `TABLE`. This module loads no numerical library, as `--help` imports it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from tieline import Plant

Record = dict[str, Any]


class Vector(NamedTuple):
    """The field `key` of a series' records, from the `columns` of the tracker's table (a name in `Columns`).

    `names` is the plant's list that names its entries, and `heading` makes a CSV column of each. It is
    sent if the subscriber has set all the `options`, which are fields of `View`.
    """

    key: str
    columns: str
    names: str
    heading: str = "{}"
    options: tuple[str, ...] = ()


class Series(NamedTuple):
    """One record a frame, from the attribute `source` of the tracker's `Update`.

    `binary_kinds` are the binary format's kinds without and with `std`. A series with none is sent as JSON.
    """

    source: str
    vectors: tuple[Vector, ...]
    binary_kinds: tuple[int, int] | None = None
    has_flags: bool = True


class Analysis(NamedTuple):
    """A record now and then: the `to_dict()` of each of the tracker's results that has this topic.

    `columns` and `rows` give its CSV after seq and t. `numbers_per_frame` bounds a job of history.
    """

    columns: Callable[["Plant"], list[str]]
    rows: Callable[[Record], Iterable[Sequence[object]]]
    numbers_per_frame: Callable[["Plant"], float]


class Stored(NamedTuple):
    """Records that are read from the log, not computed again. `columns` are their CSV after seq and t."""

    columns: tuple[str, ...]


_X = Vector("x", "x", "states")
_F = Vector("f", "inputs", "inputs", "f_{}")
_D = Vector("d", "inputs", "inputs")
_S = Vector("s", "s", "signals", "{}", ("signals",))
_X_STD = Vector("x_std", "x_std", "states", "{}_std", ("std",))
_F_STD = Vector("f_std", "inputs_std", "inputs", "f_{}_std", ("std",))
_D_STD = Vector("d_std", "inputs_std", "inputs", "{}_std", ("std",))
_S_STD = Vector("s_std", "s_std", "signals", "{}_std", ("signals", "std"))
_Y = Vector("y", "y", "outputs")
_U = Vector("u", "u", "known_inputs")
_MODE_COLUMNS = ("freq", "damping", "damping_std", "method", "signal")

TABLE: dict[str, Series | Analysis | Stored] = {
    "estimate": Series("live", (_X, _F, _S, _X_STD, _F_STD, _S_STD), binary_kinds=(1, 3)),
    "settled": Series("settled", (_X, _D, _S, _X_STD, _D_STD, _S_STD), binary_kinds=(2, 4)),
    "spectrum": Analysis(
        columns=lambda plant: [
            "freq",
            *(f"{of}_{name}" for of in ("f", "d", "noise") for name in plant.inputs),
        ],
        rows=lambda record: zip(record["freq"], *record["f"], *record["d"], *record["noise"], strict=True),
        numbers_per_frame=lambda plant: (3 * len(plant.inputs) + 1) / 2 / (1 - plant.spectrum.overlap),
    ),
    "modes": Analysis(
        columns=lambda plant: list(_MODE_COLUMNS),
        rows=lambda record: ([mode[key] for key in _MODE_COLUMNS] for mode in record["modes"]),
        # A few modes, each with its shape, in 30 frames or more.
        numbers_per_frame=lambda plant: 5.0,
    ),
    "event": Stored(("code", "message")),
    "frame": Series("live", (_Y, _U), has_flags=False),
}

# For a subscriber that names none. This never grows: the client of 0.1.0 cannot resume any other topic.
DEFAULT_TOPICS = ("estimate", "settled", "spectrum", "event")

SERIES = {name: row for name, row in TABLE.items() if isinstance(row, Series)}
# The series that the estimator computes, which `frame` is not.
ESTIMATES = frozenset(("estimate", "settled"))
ANALYSES = {name: row for name, row in TABLE.items() if isinstance(row, Analysis)}

if TYPE_CHECKING:
    Topic = str
else:
    Topic = Literal[tuple(TABLE)]
