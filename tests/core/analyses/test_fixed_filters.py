import subprocess
import sys

import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter
from scipy.signal.windows import tukey

from tieline.analyses import ambient, butterworth


@pytest.mark.parametrize(
    ("sections", "design"),
    [
        (butterworth.LOW_PASS, (4, 0.2, "lowpass")),
        (butterworth.HIGH_PASS, (4, 0.1, "highpass")),
        (butterworth.BAND_PASS, (2, (0.11, 0.28), "bandpass")),
    ],
)
def test_the_filters_are_scipys(sections, design):
    assert_allclose(sections, butter(*design, fs=1, output="sos"), rtol=1e-13)


@pytest.mark.parametrize("count", [32, 333, 4096])
def test_the_taper_is_scipys(count):
    assert_allclose(ambient._tukey(count), tukey(count, 0.15), atol=1e-13)


def test_a_tracker_does_not_wait_for_scipys_largest_packages():
    script = "import sys, tieline.tracker; print({'scipy.signal', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
