"""Plants as people store them."""

import json
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from tieline import Plant, PlantError

DOCUMENT = {
    "A": [[0.5, 0.1], [0.0, 0.3]],
    "G": [[1.0], [0.5]],
    "C": [[1.0, 2.0]],
    "H": [[3.0]],
    "Q": [0.1, 0.2],
    "R": 0.01,
    "dt": 0.02,
    "time": "continuous",
    "states": ["δ", "speed"],
    "outputs": ["V"],
    "operating_point": {"x": [1.0, 2.0], "y": [4.0]},
    "estimator": {"lag": 3, "method": "high_d"},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_json_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "plant.json").write_text(json.dumps(DOCUMENT, ensure_ascii=False), encoding=encoding)
    assert Plant.load(tmp_path / "plant.json").to_dict() == DOCUMENT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b'{"H": [[1]],\n "R": 0,1}', "line 2, column 9"),
        (b'{"H": [[1]], "R": 1, "R": 2}', "R: is given twice"),
        ('{"description": "Zürich"}'.encode("cp1252"), "Save it as UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (b"[1]", "not a plant document"),
        (b"", "not valid JSON"),
    ],
    ids=range(6),
)
def test_text_that_is_not_a_document(text, message):
    with pytest.raises(PlantError, match=message):
        Plant.from_json(text)


def test_a_matlab_file_of_variables_or_of_one_struct(tmp_path):
    variables = DOCUMENT | {
        "states": np.array(["delta", "speed"], object),
        "estimator": {"lag": 3.0, "method": "high_d"},
    }
    for content in (variables, {"plant": variables}):
        scipy.io.savemat(tmp_path / "plant.mat", content)
        assert Plant.load(tmp_path / "plant.mat").to_dict() == DOCUMENT | {"states": ["delta", "speed"]}


def test_a_numpy_archive_with_dotted_names(tmp_path):
    flat = {key: value for key, value in DOCUMENT.items() if not isinstance(value, dict)}
    for section in ("operating_point", "estimator"):
        flat |= {f"{section}.{key}": value for key, value in DOCUMENT[section].items()}
    np.savez(tmp_path / "plant.npz", **flat)
    assert Plant.load(tmp_path / "plant.npz").to_dict() == DOCUMENT


@pytest.mark.parametrize("name", ["plant.mat", "plant.npz", "absent.json"])
def test_a_file_that_cannot_be_read(tmp_path, name):
    if name.startswith("plant"):
        (tmp_path / name).write_bytes(b"PK not really")
    with pytest.raises(PlantError, match=f"{name}: cannot be read"):
        Plant.load(tmp_path / name)


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_state_space_objects(make):
    A, B, C, D = DOCUMENT["A"], np.array([[1, 7], [0.5, 8]]), DOCUMENT["C"], np.array([[3.0, 9]])
    held = Plant.from_state_space(make(A, B, C, D), known=[1], dt=0.02, Q=1, R=1)
    assert_allclose(held.G, Plant.from_dict(DOCUMENT).G)
    assert_array_equal([held.H, held.D], [[[3]], [[9]]])
    sampled = Plant.from_state_space(make(A, B, C, D, dt=0.5), Q=1, R=1)
    assert sampled.dt == 0.5
    assert_array_equal(sampled.G, B)
    with pytest.raises(PlantError, match="dt: is missing"):
        Plant.from_state_space(make(A, B, C, D), Q=1, R=1)


def test_a_damaged_mat_file_that_crashes_scipy_is_refused():
    with pytest.raises(PlantError, match=r"crashes_scipy\.mat: cannot be read"):
        Plant.load(Path(__file__).with_name("crashes_scipy.mat"))
