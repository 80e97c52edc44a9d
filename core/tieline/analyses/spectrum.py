"""The statistics of f and d over the latest segments, computed when first asked for."""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import or_
from typing import Any, ClassVar

import numpy as np
from scipy.special import gammainccinv

from tieline.analyses.peaks import band_weights, find_peaks
from tieline.analyses.segment import Segment
from tieline.arrays import Array, Complex, to_json
from tieline.design.design import Design
from tieline.design.response import density_scale, hann
from tieline.records import Flag

_MOST_PEAKS = 12
# The chance that noise lifts one bin into the list of peaks, with a margin for the flanks' own scatter.
_FALSE_PEAK, _MARGIN = 1e-6, 1.5


class Spectrum:
    """Welch's estimate up to frame `seq`. Densities are one-sided and per Hz, with one row per input.

    NaN marks what the outputs do not show.
    """

    topic: ClassVar[str] = "spectrum"

    def __init__(self, design: Design, seq: int, t: float, segments: Sequence[Segment]) -> None:
        self.seq = seq
        self.t = t
        self._plant = design.plant
        self._response = design.internals.response
        self._history = segments
        self._segments = segments[-design.plant.spectrum.segments :]
        self.freq = self._response.freq

    @property
    def f(self) -> Array:
        """Of the estimate of f as it is, noise included."""
        return _mean_power(np.array([segment.transform for segment in self._segments]))

    @property
    def d(self) -> Array:
        """With the inner factor undone and the noise floor removed."""
        return self._where_known(np.maximum(self._total - self._floor, 0.0))

    @property
    def noise(self) -> Array:
        """The floor that was removed from `d`."""
        return self._where_known(self._floor)

    @property
    def mean_d(self) -> Array:
        return np.where(self._response.known[0], self._means.mean(axis=0), np.nan)

    @property
    def cov_d(self) -> Array:
        """Over the frequencies that are known, including the drift from segment to segment."""
        within = (self._moments[1] - self._response.known_noise) * self.freq[1]
        return self._where_ever_known(_semidefinite((within + self._drift)[None])[0].real)

    @property
    def band_rms(self) -> Array:
        """One column for each of 0.01-0.15, 0.15-1, 1-5 and over 5 Hz; NaN for a band with no known bin."""
        weights, known = band_weights(self.freq), self._response.known.T
        power = np.maximum(((self._total - self._floor) * known) @ weights, 0.0)
        return np.where(known @ weights > 0, np.sqrt(power), np.nan)

    @property
    def peaks(self) -> list[dict[str, Any]]:
        """Sinusoids in d, strongest first."""
        independent = 1 + (len(self._segments) - 1) * min(1.0, 1.9 * (1 - self._plant.spectrum.overlap))
        ratio = _MARGIN * gammainccinv(independent, _FALSE_PEAK) / independent
        prominence = np.full(len(self.freq), ratio)
        prominence[min(segment.trusted_bins for segment in self._segments) :] = np.inf
        noise = np.where(self._response.known.T, self._floor, np.inf)
        found = find_peaks(self._total, self.freq.item(1), np.zeros(len(noise)), prominence, noise, slope=2)
        return [
            {"freq": peak.freq, "input": self._plant.inputs[peak.row], "amplitude": peak.amplitude}
            for peak in sorted(found, key=lambda peak: -peak.amplitude)[:_MOST_PEAKS]
        ]

    @property
    def cross_d(self) -> Complex:
        """Entry [i, j] is what scipy.signal.csd(d_i, d_j) gives; the diagonal is `d`."""
        known = self._response.known.T
        cross = _semidefinite(self._cross).transpose(2, 1, 0)
        return np.where(known[:, None] & known, cross, np.nan * (1 + 1j))

    @property
    def autocov_d(self) -> Array:
        """Entry [k, i, j] is the covariance of d_i[t] and d_j[t+k], up to a quarter of a segment."""
        segment, dt = self._plant.spectrum.segment, self._plant.dt
        window, lags = hann(segment), segment // 4 + 1
        periodogram = self._cross.swapaxes(1, 2) / density_scale(segment, dt)[:, None, None]
        taper = np.fft.irfft(np.abs(np.fft.rfft(window)) ** 2, segment)[:lags, None, None]
        covariance = np.fft.irfft(periodogram, segment, axis=0)[:lags] / taper + self._drift
        return self._where_ever_known(covariance)

    def to_dict(self, full: bool = False) -> dict[str, Any]:
        """The spectrum record, as strict JSON."""
        arrays = ("freq", "f", "d", "noise", "mean_d", "cov_d", "band_rms")
        record = {
            "seq": self.seq,
            "t": self.t,
            **{name: to_json(getattr(self, name)) for name in arrays},
            "peaks": self.peaks,
            "segments": len(self._segments),
            "flags": list(Flag.names(reduce(or_, (segment.flags for segment in self._segments)))),
        }
        if full:
            cross, autocovariance = self.cross_d, self.autocov_d
            record["cross_d"] = {"re": to_json(cross.real), "im": to_json(cross.imag)}
            record["lags"] = (np.arange(len(autocovariance)) * self._plant.dt).tolist()
            record["autocov_d"] = to_json(autocovariance)
        return record

    def latest_powers(self, count: int) -> tuple[Array, Array] | None:
        """For the alarms: the density of each of the last `count` segments, noise included, and of the noise.

        The noise is infinite where nothing can be told. None until there are so many segments.
        """
        if len(segments := self._history[-count:]) < count:
            return None
        trusted = self._response.known.T & (np.arange(len(self.freq)) < min(s.trusted_bins for s in segments))
        transforms = np.ascontiguousarray(self._referred_to_d(segments).swapaxes(1, 2))
        return transforms.real**2 + transforms.imag**2, np.where(trusted, self._floor, np.inf)

    def _referred_to_d(self, segments: Sequence[Segment]) -> Complex:
        """Indexed by segment, frequency and input."""
        stacked = np.array([segment.transform for segment in segments]).transpose(1, 2, 0)
        referred: Complex = self._response.inverse @ stacked
        return referred.transpose(2, 0, 1)

    @property
    def _transforms(self) -> Complex:
        return self._referred_to_d(self._segments)

    @property
    def _total(self) -> Array:
        return self._moments[0]

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The density of d with its noise, and the sum of X X^H over the known frequencies."""
        transforms, known = self._transforms, self._response.known
        seen = (transforms * known).reshape(-1, known.shape[1])
        return _mean_power(transforms), (seen.T @ seen.conj()).real / len(transforms)

    @property
    def _floor(self) -> Array:
        return self._response.noise_floor

    @property
    def _cross(self) -> Complex:
        """The mean of X X^H less the noise, by frequency; zero where unknown."""
        X, known = self._transforms, self._response.known
        cross: Complex = np.einsum("ski,skj->kij", X, X.conj()) / len(X) - self._response.noise
        return cross * known[:, :, None] * known[:, None]

    @cached_property
    def _means(self) -> Array:
        origin = self._plant.operating_point.d
        means = np.array([segment.mean for segment in self._segments])
        of_d: Array = origin + (means - origin) @ self._response.inverse[0].real.T
        return of_d

    @property
    def _drift(self) -> Array:
        """What the segments' spectra miss of the covariance, each being taken about its own mean."""
        response, segment = self._response, self._plant.spectrum.segment
        # By Parseval, the first two bins give the mean under the squared window, less the plain mean.
        first = np.array([part.transform[:2].real for part in self._segments])
        first /= np.sqrt(density_scale(segment, self._plant.dt)[:2, None])
        shift = (first[:, 0] - first[:, 1]) / (0.75 * segment) @ response.inverse[0].real.T
        spread = self._means + shift
        spread, shift = (spread - spread.mean(axis=0)) * response.known[0], shift * response.known[0]
        drift: Array = (spread.T @ spread - shift.T @ shift) / len(spread)
        return drift

    def _where_known(self, densities: Array) -> Array:
        return np.where(self._response.known.T, densities, np.nan)

    def _where_ever_known(self, covariance: Array) -> Array:
        known = np.asarray(self._response.known.any(axis=0))
        return np.where(known[:, None] & known, covariance, np.nan)


def _mean_power(transforms: Complex) -> Array:
    power: Array = (transforms.real**2 + transforms.imag**2).mean(axis=0).T
    return power


def _semidefinite(matrices: Any) -> Complex:
    """Clip the negative eigenvalues that subtracting the noise leaves.

    Clipping alone would raise the diagonal, which is unbiased as it stands; so that is scaled back.
    """
    diagonal = matrices.diagonal(axis1=1, axis2=2).real
    size = np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1.0))
    values, vectors = np.linalg.eigh(matrices / size[:, :, None] / size[:, None])
    root = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    lengths = np.linalg.norm(root, axis=2)
    root *= (np.sqrt(np.maximum(diagonal, 0.0)) / np.where(lengths > 0, lengths, 1.0))[:, :, None]
    clipped: Complex = root @ root.conj().swapaxes(1, 2)
    return clipped
