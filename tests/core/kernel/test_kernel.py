"""The compiled code against NumPy, and its cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tieline
from tieline import Design, Plant
from tieline.design.gain import Channels, next_gain
from tieline.filtering.linear import LinearFilter
from tieline.kernel import load

COUNT_COMPILATIONS = """
import numba.core.event, tieline.kernel, tieline.tracker
with numba.core.event.install_recorder("numba:compile") as recorder:
    tieline.kernel.load()
print(len(recorder.buffer), tieline.__file__)
"""


@pytest.mark.parametrize(
    ("n", "m", "p"), [(0, 1, 2), (1, 1, 1), (3, 2, 3), (14, 3, 7), (5, 1, 21), (150, 4, 30)]
)
def test_the_kernel_takes_the_same_step_as_numpy_and_lapack(n, m, p):
    rng = np.random.default_rng(n)
    A = np.diag(rng.uniform(-0.9, 0.9, n))
    dynamics = {"A": A, "G": rng.normal(size=(n, m)), "C": rng.normal(size=(p, n)), "Q": 0.01} if n else {}
    walk = {"input_model": "random_walk", "input_step": 0.3, "lag": 0}
    plant = Plant.from_dict(dynamics | {"H": rng.normal(size=(p, m)), "R": 1, "estimator": walk})
    design = Design.of(plant)
    steady, filter = design.internals.filter, LinearFilter(design, is_smoothed=False)
    frames = 0.1 * rng.normal(size=(24, p))
    frames[12:][rng.random((12, p)) < 0.3] = np.nan
    frames[12, 0] = frames[18] = np.nan
    filter.advance(frames, 0, 13, [])
    schedule = filter.recursion.schedule
    for row in range(13, len(frames)):
        present, s = ~np.isnan(frames[row]), filter.recursion.s.copy()
        gain = next_gain(steady.model, schedule.gain.root, steady.prior, Channels.of(steady.model, present))
        filter.advance(frames, row, row + 1, [])
        predicted = gain.transition @ s
        expected = predicted + gain.K @ np.nan_to_num(frames[row] - steady.model.C @ predicted)
        assert_allclose(filter.recursion.s, expected, atol=1e-11)
        assert_allclose(schedule.gain.variance, gain.variance, rtol=1e-10)


def compilations(package, **environment):
    environment = os.environ | {"PYTHONPATH": str(package.parent)} | environment
    command = [sys.executable, "-c", COUNT_COMPILATIONS]
    count, file = subprocess.check_output(command, env=environment, cwd=package.parent, text=True).split()
    assert Path(file).parent == package
    return int(count)


def test_an_install_that_brings_the_cache_compiles_nothing_where_nothing_can_be_written(tmp_path):
    load()
    from tieline.kernel.cache import cache_folder

    source, package = Path(tieline.__file__).parent, tmp_path / "tieline"
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    with_entries = [path for path in source.rglob("*.py") if "@entry\n" in path.read_text()]
    for folder in {cache_folder(path.parent) for path in with_entries}:
        shutil.copytree(folder, package / "__pycache__" / folder.name)
    written = {path: path.stat().st_mtime_ns for path in package.rglob("*.nb?")}
    nowhere = str(package / "py.typed" / "below a file")
    assert compilations(package, NUMBA_CACHE_DIR=nowhere, XDG_CACHE_HOME=nowhere) == 0
    assert {path: path.stat().st_mtime_ns for path in package.rglob("*.nb?")} == written


def test_a_change_to_any_kernel_source_changes_the_cache(tmp_path):
    from tieline.kernel.cache import source_version

    versions = set()
    for text in ("class Gain(Compiled): pass", "class Gain(Compiled): size: int"):
        (tmp_path / "gain.py").write_text(text)
        versions.add(source_version(tmp_path))
    assert len(versions) == 2


def test_designing_a_plant_does_not_import_numba():
    script = "import sys, tieline; tieline.Design.of(tieline.Plant.from_dict({'H': [[1]], 'R': 1}))"
    subprocess.run([sys.executable, "-c", f"{script}; assert 'numba' not in sys.modules"], check=True)
