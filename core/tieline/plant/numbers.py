"""Checks of the matrices, vectors and names in a plant document. Nothing is ever broadcast."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tieline.arrays import Array, frozen
from tieline.errors import PlantError
from tieline.plant.document import nearest, shown

LARGEST = 1e50
# Covariances printed with six digits differ from their transpose, and from semidefinite, by this much.
ROUNDING = 1e-5


class Axis(NamedTuple):
    """A dimension of the plant, with the word for one of its entries."""

    size: int
    noun: str


def matrix(field: str, value: Any) -> Array:
    if not isinstance(value, list) or not value or not all(isinstance(row, list) for row in value):
        raise PlantError.at(
            field, f"{shown(value)} is not a matrix. Give a list of rows, such as [[1, 0], [0, 1]] or [[2]]."
        )
    for index, row in enumerate(value):
        if len(row) != len(value[0]):
            raise PlantError.at(
                field,
                f"row {index + 1} has {len(row)} entries but row 1 has {len(value[0])}. "
                "Give every row the same length.",
            )
        _check_numbers(field, row, f"row {index + 1}, column")
    return frozen(value)


def shaped(field: str, value: Any, rows: Axis, columns: Axis) -> Array:
    """A matrix of a known shape, zero when it is not given."""
    expected = (rows.size, columns.size)
    if value is None:
        return frozen(np.zeros(expected))
    array = matrix(field, value)
    if array.shape != expected:
        remedy = f"one row per {rows.noun} and one column per {columns.noun}"
        raise PlantError.at(
            field,
            f"is {array.shape[0]}x{array.shape[1]}, expected {expected[0]}x{expected[1]}. "
            + (f"Transpose it, to have {remedy}." if array.shape == expected[::-1] else f"Give {remedy}."),
        )
    return array


def vector(field: str, value: Any, axis: Axis) -> Array:
    if value is None:
        return frozen(np.zeros(axis.size))
    if not isinstance(value, list) or len(value) != axis.size:
        found = f"has {len(value)} entries" if isinstance(value, list) else f"is {shown(value)}"
        raise PlantError.at(
            field, f"{found}, expected a list of {axis.size}. Give one number per {axis.noun}."
        )
    _check_numbers(field, value, "entry")
    return frozen(value)


def positive_each(field: str, value: Any, axis: Axis) -> Array:
    array = vector(field, value if isinstance(value, list) else [value] * axis.size, axis)
    if (array < 1 / LARGEST).any():
        raise PlantError.at(field, f"holds {array.min():g}. Give a positive number, or one per {axis.noun}.")
    return array


def covariance(field: str, value: Any, axis: Axis, *, definite: bool) -> Array:
    """A symmetric (semi)definite matrix from a matrix, its diagonal or one number."""
    if isinstance(value, list) and value and isinstance(value[0], list):
        array = shaped(field, value, axis, axis)
    elif isinstance(value, list):
        array = np.diag(vector(field, value, axis))
    else:
        _check_numbers(field, [value], "entry")
        array = np.eye(axis.size) * float(value)
    variances = np.diag(array)
    too_small = variances < (1 / LARGEST if definite else 0)
    if too_small.any():
        index = int(np.argmax(too_small))
        remedy = "a positive variance, however small" if definite else "a variance of zero or more"
        raise PlantError.at(
            field, f"the variance of {axis.noun} {index + 1} is {variances[index]:g}. Give it {remedy}."
        )
    if axis.size:
        _check_correlations(field, array, definite)
    return frozen((array + array.T) / 2)


def _check_correlations(field: str, array: Array, definite: bool) -> None:
    spread = np.sqrt(np.diag(array))
    spread = np.where(spread > 0, spread, 1e-5 * spread.max() or 1 / LARGEST)
    correlation = array / np.outer(spread, spread)
    skew = np.abs(correlation - correlation.T)
    if skew.max() > ROUNDING:
        row, column = np.unravel_index(np.argmax(skew), skew.shape)
        raise PlantError.at(
            field,
            f"is not symmetric: row {row + 1}, column {column + 1} is {array[row, column]:g} but its mirror "
            f"is {array[column, row]:g}. Give a covariance matrix, not a factor of one.",
        )
    lowest = np.linalg.eigvalsh(np.clip(correlation + correlation.T, -4, 4) / 2)[0]
    if lowest < -ROUNDING * len(array):
        raise PlantError.at(
            field, "is not positive semidefinite. Reduce its off-diagonal entries, or give only the diagonal."
        )
    if definite and lowest < 1e-12:
        raise PlantError.at(
            field,
            "is singular, so some mix of the outputs would be free of noise. "
            "Add a small variance to the diagonal, or remove the output that repeats another.",
        )


def _check_numbers(field: str, values: list[Any], place: str) -> None:
    for index, value in enumerate(values):
        if type(value) not in (int, float) or not abs(value) <= LARGEST:
            raise PlantError.at(
                field,
                f"{place} {index + 1} is {shown(value)}. Give a finite number below {LARGEST:g}, unquoted.",
            )


def names(field: str, given: Sequence[str] | None, axis: Axis, prefix: str) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{prefix}{number}" for number in range(1, axis.size + 1))
    if len(given) != axis.size:
        raise PlantError.at(
            field, f"has {len(given)} names, expected {axis.size}. Give one name per {axis.noun}."
        )
    for name, count in Counter(given).items():
        if count > 1:
            raise PlantError.at(field, f"'{name}' appears {count} times. Give each {axis.noun} its own name.")
    return tuple(given)


def among(field: str, given: Sequence[str], known: Sequence[str], noun: str) -> tuple[str, ...]:
    for name in given:
        if name not in known:
            raise PlantError.at(field, f"'{name}' is not {noun}. {nearest(name, known)}")
    return tuple(dict.fromkeys(given))
