"""The analyses' kernel code against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal

from tieline.analyses.median import lower_median
from tieline.analyses.octaves import bridged
from tieline.analyses.peaks import find_peaks
from tieline.analyses.search import _tapered
from tieline.analyses.tones import PARTS, phasors

RATE = 50.0


def density_of(samples, real):
    signals = np.arange(samples.shape[1])
    return np.abs(np.fft.rfft(_tapered(samples, real, signals, RATE))) ** 2


@pytest.mark.parametrize("count", [1, 2, 3, 9, 64])
def test_the_median_is_the_lower_middle_value_with_or_without_ties(count):
    rng = np.random.default_rng(count)
    for values in (*rng.normal(size=(20, count)), *rng.integers(3, size=(20, count)).astype(float)):
        assert lower_median(values.copy()) == np.quantile(values, 0.5, method="lower")


def test_gaps_are_bridged_by_straight_lines_and_held_at_the_ends():
    rng = np.random.default_rng(0)
    samples = np.where(rng.random((40, 30)) < np.linspace(0, 1, 30), np.nan, rng.normal(size=(40, 30)))
    whole, shares = bridged(samples[:, ::-1])
    for column, result, share in zip(samples.T[::-1], whole.T, shares, strict=True):
        real = np.flatnonzero(~np.isnan(column))
        assert_allclose(result, np.interp(np.arange(40), real, column[real]) if len(real) else 0, atol=1e-14)
        assert share == len(real) / 40


@pytest.mark.parametrize("count", [33, 256])
def test_the_periodogram_is_that_of_scipy_and_empty_for_a_signal_with_many_gaps(count):
    samples = np.random.default_rng(count).normal(size=(count, 3)).cumsum(axis=0)
    density = density_of(samples, np.array([1.0, 0.8, 0.7]))
    _, expected = signal.periodogram(samples.T, RATE, "hann", detrend="linear")
    assert_allclose(density[:2, 1:-1], expected[:2, 1:-1], rtol=1e-9)
    assert not density[2].any()


def test_a_peak_has_its_sinusoids_frequency_and_amplitude_and_obeys_each_limit():
    t = np.arange(256) / RATE
    tones = 2.0 * np.sin(2 * np.pi * 7.3 * t) + 0.5 * np.sin(2 * np.pi * 15.1 * t)
    density = density_of((tones + 1e-3 * np.random.default_rng(0).normal(size=256))[:, None], np.ones(1))

    def found(least=0.0, prominence=100.0, noise=0.0):
        limits = np.full(1, least), np.full(129, prominence), np.full((1, 129), noise)
        return [(peak.freq, peak.amplitude) for peak in find_peaks(density, RATE / 256, *limits, 2)]

    assert_allclose(found(), [(7.3, 2.0), (15.1, 0.5)], rtol=2e-3)
    assert len(found(least=1.0)) == len(found(noise=0.01)) == 1
    assert found(prominence=np.inf) == found(least=np.nan) == []


def test_the_background_of_a_peak_is_the_median_of_its_higher_flank():
    density = np.random.default_rng(0).exponential(size=(4, 100))
    peaks = find_peaks(density, 1.0, np.zeros(4), np.ones(100), np.zeros((4, 100)), 2)
    medians = ndimage.median_filter(density, (1, 9))
    inside = [peak for peak in peaks if 12 <= peak.bin < 88]
    assert len(inside) > 40
    for row, bin, _, _, share in inside:
        assert density[row, bin] == density[row, bin - 2 : bin + 3].max()
        assert_allclose(share * density[row, bin], medians[row, [bin - 7, bin + 7]].max())


@pytest.mark.parametrize("count", [48, 101])
def test_phasors_are_exact_beside_a_trend_and_another_sinusoid(count):
    n = np.arange(count)[:, None]
    z = np.array([1 + 2j, -0.3j])
    others = 5 + 0.1 * n - 1e-3 * n**2 + 0.7 * np.cos(2 * np.pi * 0.31 * n + 1)
    found = phasors((z * np.exp(2j * np.pi * 0.19 * n)).real + others, 0.19, [0.31])
    assert_allclose(found, np.tile(z, (PARTS, 1)), atol=1e-6)
