"""Plant documents from JSON text, MATLAB and NumPy files, and Python objects."""

import io
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tieline.errors import PlantError
from tieline.matfile import load_variables

_DEEPEST = 6
_MATRICES = {"A", "B", "C", "D", "G", "H"}
_LISTS = {"states", "inputs", "outputs", "known_inputs", "angles", "x", "d", "y", "u", "band_rms"}
# Writers turn NaN into null. For these keys the default would then be a silent misreading.
_NEVER_NULL = {"dt", "time", "input_scale"}
_SURROGATE = re.compile("[\ud800-\udfff]")


def read(path: Path) -> Any:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise PlantError.at(str(path), f"cannot be read ({error.strerror}). Check the path.") from None
    if path.suffix.lower() in (".mat", ".npz"):
        return _read_arrays(data, path)
    return parse_json(data, str(path))


def parse_json(data: bytes | str, source: str = "plant") -> Any:
    try:
        text = data if isinstance(data, str) else data.decode(json.detect_encoding(data))
        return json.loads(text.lstrip("\ufeff"), object_pairs_hook=_without_repeats)
    except PlantError:
        raise
    except UnicodeDecodeError as error:
        message = f"is not UTF-8 or UTF-16 text (byte {error.start}). Save it as UTF-8 JSON."
    except json.JSONDecodeError as error:
        message = (
            f"is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}). "
            "JSON has straight double quotes, decimal points, no comments and no trailing commas."
        )
    except (ValueError, RecursionError):
        message = "holds a number too long or a list nested too deeply. Give a plant document."
    raise PlantError.at(source, message)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise PlantError.at(ascii(key)[1:-1], "is given twice. Remove one of the two.")
        found[key] = value
    return found


def plain(value: Any, field: str = "plant", depth: int = 0) -> Any:
    """A deep copy made of JSON's types; a key set to None counts as absent."""
    if depth > _DEEPEST:
        raise PlantError.at(field, "is nested too deeply. A matrix is a list of rows of numbers.")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str) and _SURROGATE.search(value):
        raise PlantError.at(field, "holds text that is not valid Unicode. Remove the stray \\ud800-\\udfff.")
    if isinstance(value, list | tuple):
        return [item if type(item) is float else plain(item, field, depth + 1) for item in value]
    if isinstance(value, Mapping):
        given = ((key, item) for key, item in value.items() if item is not None or key in _NEVER_NULL)
        entries = ((plain(str(key), field), item) for key, item in given)
        return {key: plain(item, f"{field}.{key}" if depth else key, depth + 1) for key, item in entries}
    return value


def _read_arrays(data: bytes, path: Path) -> dict[str, Any]:
    try:
        if path.suffix.lower() == ".mat":
            variables = load_variables(data)
        else:
            variables = dict(np.load(io.BytesIO(data), allow_pickle=False))
        document = _from_variables(variables)
    except Exception as error:  # Both readers raise whatever their parser trips over.
        raise PlantError.at(
            str(path),
            f"cannot be read ({error}). Save plain arrays named after the document's keys, "
            "with save(..., '-v7') in MATLAB or numpy.savez.",
        ) from None
    only = next(iter(document.values())) if len(document) == 1 else None
    return only if isinstance(only, dict) else document


def _from_variables(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Nest `estimator.lag` style names, and undo MATLAB's habit of making everything 2-D."""
    document: dict[str, Any] = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            section, _, key = name.rpartition(".")
            (document.setdefault(section, {}) if section else document)[key] = _from_array(key, value)
    return document


def _from_array(key: str, value: Any) -> Any:
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.names:
        return _from_variables({name: array[name].item() for name in array.dtype.names})
    if array.size == 0:
        return None
    if array.dtype.kind in "OU":
        texts = [str(np.asarray(item).item()).rstrip() for item in array.ravel()]
        return texts if key in _LISTS else "\n".join(texts)
    if key in _MATRICES:
        return array.reshape(1, 1) if array.size == 1 else array
    if key == "enabled":
        return bool(array.item())
    return np.atleast_1d(array.squeeze()) if key in _LISTS else array.squeeze()


def state_space_document(system: Any, known: list[int], keys: dict[str, Any]) -> dict[str, Any]:
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise PlantError.at(
            "plant", f"{type(system).__name__} is not a state-space system. Convert it with to_ss() first."
        )
    A, B, C, D = (np.atleast_2d(getattr(system, name)) for name in "ABCD")
    if not set(known) <= set(range(D.shape[1])):
        raise PlantError.at("known", f"is {known}. Give column numbers from 0 to {D.shape[1] - 1}.")
    if not system.dt and "dt" not in keys:
        raise PlantError.at("dt", "is missing and the system is continuous. Pass the frame period as dt.")
    unknown = [column for column in range(D.shape[1]) if column not in known]
    matrices = {"A": A, "G": B[:, unknown], "C": C, "H": D[:, unknown], "B": B[:, known], "D": D[:, known]}
    document: dict[str, Any] = {key: value for key, value in matrices.items() if value.size}
    document["time"] = "discrete" if system.dt else "continuous"
    if system.dt and system.dt is not True:
        if not np.isclose(keys.get("dt", system.dt), system.dt):
            raise PlantError.at("dt", f"differs from the system's own {system.dt:g} s. Leave it out.")
        document["dt"] = system.dt
    if hasattr(system, "input_labels"):
        document["states"], document["outputs"] = system.state_labels, system.output_labels
        document["inputs"] = [system.input_labels[column] for column in unknown]
        document["known_inputs"] = [system.input_labels[column] for column in known]
    return document | keys
