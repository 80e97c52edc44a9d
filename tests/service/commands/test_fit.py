import json

import numpy as np
import pytest

from tests.support.server import run_tieline
from tieline import Plant


def test_fit_writes_a_plant_with_the_step_of_the_recording(tmp_path):
    rng = np.random.default_rng(0)
    level = 0.2 * rng.normal(size=3000).cumsum()
    table = np.column_stack([0.5 * np.arange(3000), level + 0.1 * rng.normal(size=3000)])
    np.savetxt(tmp_path / "run.csv", table, "%.6f", ",", header="time,flow", comments="")
    document = {"H": [[1]], "R": 0.01, "dt": 0.5, "outputs": ["flow"], "input_scale": 4}
    (tmp_path / "plant.json").write_text(json.dumps(document))

    done = run_tieline("fit", tmp_path / "plant.json", tmp_path / "run.csv", "-o", tmp_path / "fitted.json")

    assert done.returncode == 0, done.stderr
    assert "3000 frames" in done.stderr
    assert Plant.load(tmp_path / "fitted.json").estimator.input_step == pytest.approx(0.2 / 4, rel=0.05)
