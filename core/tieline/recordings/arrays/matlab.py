"""A MATLAB file of version 5 to 7, through SciPy. It is loaded whole."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tieline.matfile import load_variables
from tieline.recordings.arrays.variables import Name, Variable, read_variables
from tieline.recordings.options import ReadOptions, RecordingError
from tieline.recordings.recording import ReadReport, Recording
from tieline.recordings.source import Source

OBJECTS_LEFT_OUT = (
    "objects that only MATLAB can read, such as a table, timeseries or datetime, were left out. "
    "Save them as plain arrays, with posixtime(t) for dates, or use parquetwrite"
)


def read_matlab(source: Source, options: ReadOptions, report: ReadReport) -> Recording:
    report.facts["format"] = "MATLAB"
    with source.open() as stream:
        data = stream.read()
    try:
        workspace = load_variables(data, simplify_cells=True)
    except ValueError as error:
        raise RecordingError(f"the MATLAB file is damaged ({error}). Save it again") from None
    return read_variables(list(_variables((), workspace, report)), options, report)


def _variables(name: Name, value: Any, report: ReadReport) -> Iterator[Variable]:
    """A structure comes as a dict, and an array of them as a list."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque):
        report.tally(OBJECTS_LEFT_OUT, repr(".".join(name)))
    elif isinstance(value, dict):
        for key, member in value.items():
            yield from _variables((*name, key), member, report)
    elif isinstance(value, list) or _holds_arrays(value):
        for number, member in enumerate(value if isinstance(value, list) else value.ravel(), 1):
            yield from _variables((*name[:-1], f"{name[-1]}_{number}"), member, report)
    else:
        array = np.atleast_1d(value)
        yield Variable(name, array.shape, array.__getitem__, is_text=array.dtype.kind not in "biufc")


def _holds_arrays(value: Any) -> bool:
    """A cell array of signals, as against one of names or stamps."""
    return (
        isinstance(value, np.ndarray)
        and value.dtype == object
        and any(np.size(cell) > 1 for cell in value.flat)
    )
