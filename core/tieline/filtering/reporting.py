"""Turns the linear filter's state and gain into `Steps`, and its design into a `Baseline`."""

import numpy as np

from tieline.design.design import Design
from tieline.design.model import FilterModel, reported_values
from tieline.design.smoothing import backward_matrices, blind_taps, side_by_side
from tieline.filtering.anchored_variance import AnchoredVariance
from tieline.filtering.gains import GainBuffer
from tieline.filtering.inherited import InheritedError
from tieline.filtering.interface import STEADY, Baseline, Steps
from tieline.filtering.signals import signal_refinement
from tieline.kernel import Compiled, Matrix, Vector
from tieline.kernel.matrices import add_applied, apply, copy_into, copy_vector, product, variances


def baseline_of(design: Design) -> Baseline:
    steady = design.internals.filter
    accuracy = design.internals.accuracy
    model = steady.model
    if design.method == "adaptive":
        return Baseline.none(len(model.readout))._replace(refine=signal_refinement(design.plant))
    m = len(steady.f_readout)
    return Baseline(
        taps=side_by_side(design.internals.backward.taps(design.lag)),
        expected=accuracy.expected,
        lowest=accuracy.lowest,
        base=accuracy.base,
        further_taps=accuracy.further_taps,
        # The blind error shows in f. A walk's shows in e alone, and its prior is the same for every gain.
        lasting_signal=m + len(model.C) if steady.follows_input else m,
        spill=blind_taps(model, design.lag) ** 2,
        cut_short=np.zeros((0, len(model.readout))) if accuracy.cut_short is None else accuracy.cut_short,
        settles_as_live=_settles_as_live(design),
        refine=signal_refinement(design.plant),
    )


def _settles_as_live(design: Design) -> bool:
    steady = design.internals.filter
    is_blind = design.internals.accuracy.horizon > 0 or len(steady.model.inner_carry) > 0
    return not is_blind and np.array_equal(steady.f_readout, np.eye(len(steady.f_readout)))


class StepWriter(Compiled):
    """A step's signal is g = [f; e], and its pull is entry g. See `tieline.design.smoothing`."""

    steps: Steps
    model: FilterModel
    # The operating point of the reported values. Most plants report s itself, and need no product for it.
    origin: Vector
    reports_s: bool
    # Whether there are settled records that differ from the live ones.
    settles: bool
    # From s to the live values, under the usual prior and under any other.
    usual_readout: Matrix
    held_readout: Matrix
    # How many of the first values are entries of s.
    shared: int
    # Their variances under the steady gain, which an adaptive input does not have, and their latest excess.
    steady_variance: Vector
    excess: Vector
    # The entry matrix of the steady gain, and of the last other one, if that has been stored.
    steady_entry: Matrix
    entry: Matrix
    has_matrices: bool
    adapts: bool
    settled_variance: AnchoredVariance

    def __init__(self, design: Design, seq: int, is_smoothed: bool) -> None:
        steady = design.internals.filter
        backward = design.internals.backward
        self.model = model = steady.model
        self.origin = reported_values(design.plant)[0]
        self.usual_readout = model.live_readout(steady.f_readout)
        self.held_readout = model.live_readout(np.eye(len(steady.f_readout)))
        is_identity = np.array_equal(self.usual_readout, np.eye(len(model.A0)))
        self.reports_s = is_identity and not model.known_readout.any()
        self.steady_variance = np.zeros(len(self.origin))
        self.adapts = design.method == "adaptive"
        self.shared = 0 if self.adapts or model.n > model.states else len(model.A0)
        if not self.adapts:
            self._add_variances(self.steady_variance, steady.gain.real_root)
        self.excess = np.zeros(len(self.origin))
        self.steady_entry = backward.entry
        self.entry = np.empty_like(backward.entry)
        adjoint, signal = backward.entry.shape
        self.steps = Steps(seq, design.lag, len(self.origin), adjoint, signal, is_smoothed)
        self.settles = is_smoothed and bool(design.lag or not (self.adapts or _settles_as_live(design)))
        self.settled_variance = AnchoredVariance(self.steps)
        if self.steps.lag:
            self.steps.carry[STEADY] = backward.carry
            self.steps.readout[STEADY] = backward.readout

    def write(self, s: Vector, e: Vector, u: Vector, flags: int, has_usual_prior: bool) -> None:
        """The values of a step. `write_gain` completes it."""
        steps = self.steps
        row = steps.count
        steps.flags[row] = flags
        live = steps.live[row]
        if self.reports_s:
            for i in range(len(s)):
                live[i] = self.origin[i] + s[i]
        else:
            self._read_out(live, self.usual_readout if has_usual_prior else self.held_readout, s, u)
        if self.settles:
            self._read_out(steps.centre[row], self.model.readout, s, u)
            f = s[self.model.n :]
            copy_vector(steps.signal[row], f)
            copy_vector(steps.signal[row][len(f) :], e)

    def _read_out(self, values: Vector, readout: Matrix, s: Vector, u: Vector) -> None:
        # values = origin + readout s + known_readout u
        copy_vector(values, self.origin)
        add_applied(values, 1.0, readout, s)
        add_applied(values, 1.0, self.model.known_readout, u)

    def write_gain(self, gain: GainBuffer, is_steady: bool, is_new: bool, inherited: InheritedError) -> None:
        steps = self.steps
        if steps.is_smoothed:
            has_start = inherited.has_start_in(steps.seq)
            steps.is_steady[steps.count] = is_steady and not has_start
            steps.has_excess[steps.count] = has_start or not is_steady or inherited.total.lasts_to(steps.seq)
            if steps.has_excess[steps.count]:
                self._renew_excess(gain, inherited)
                self.write_excess(self.excess)
        if steps.lag:
            self.has_matrices &= not is_new
            self.write_backward(gain, is_steady)
            if self.adapts:
                self.settled_variance.follow(steps.count, self.entry)
        steps.count += 1
        steps.seq += 1

    def _renew_excess(self, gain: GainBuffer, inherited: InheritedError) -> None:
        excess = self.excess
        if not self.steps.is_steady[self.steps.count]:
            # excess = diag(P + P_start - P_steady), where that is positive
            for i in range(len(excess)):
                excess[i] = -self.steady_variance[i]
            self._add_variances(excess, gain.real_root)
            if inherited.has_start_in(self.steps.seq):
                self._add_variances(excess, inherited.start.root)
            for i in range(len(excess)):
                excess[i] = max(excess[i], 0.0)
        elif inherited.renew_total(self.steps.seq):
            for i in range(len(excess)):
                excess[i] = 0.0
            self._add_variances(excess, inherited.total_root())

    def _add_variances(self, total: Vector, root: Matrix) -> None:
        """Those of the live values, for an error of s with this root."""
        for i, variance in enumerate(variances(root[: self.shared])):
            total[i] += variance
        if len(total) > self.shared:
            for i, variance in enumerate(variances(product(self.held_readout[self.shared :], root))):
                total[self.shared + i] += variance

    def write_excess(self, excess: Vector) -> None:
        """Carries the excess over to the settled values, where they differ from the live ones."""
        n = self.model.states
        size = self.shared
        live = self.steps.live_excess[self.steps.count]
        settled = self.steps.settled_excess[self.steps.count]
        copy_vector(live, excess)
        copy_vector(settled, excess)
        # var [x; d] = [var x; 0] + sum over j of (weight of f[j])^2 var f[j]
        for i in range(size):
            settled[i] = excess[i] if i < n else 0.0
            for j in range(n, size):
                settled[i] += self.model.readout[i, j] ** 2 * excess[j]
        copy_vector(live, settled[:n])

    def write_backward(self, gain: GainBuffer, is_steady: bool) -> None:
        """The step's part of the backward pass. A gain that stays in use keeps its matrices."""
        steps = self.steps
        if not (is_steady or self.has_matrices):
            carry, entry, readout = backward_matrices(
                self.model, gain.transition, gain.K, gain.whitener, gain.root
            )
            steps.add_matrices(carry, readout)
            copy_into(self.entry, entry)
            self.has_matrices = True
        row = steps.count
        steps.slot[row] = STEADY if is_steady else steps.newest_slot
        apply(steps.pull[row], self.steady_entry if is_steady else self.entry, steps.signal[row])
