"""The whole steady-state step as one matrix, in absolute values:

    [memory; e; f; jumps] = matrix [y; u; turns; 1; memory]        memory = [u; angles; s]

`turns` is added to the angles in y to unwrap them, `angles` remembers the result, and `jumps` is how far
each is from its last value and from the first. Operating point, known inputs and unwrapping so cost no
further operation.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tieline.arrays import Array, Integers
from tieline.design.steady import SteadyFilter
from tieline.plant import Plant

BLOCK = 32
_SWELL_LIMIT = 1e3
# Fewer go frame by frame, so that a live plant that is catching up need not keep the matrices for blocks.
_FEWEST_BLOCKS = 12


def _slices(*sizes: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum((0, *sizes)).tolist())]


def _largest_swell(steady: SteadyFilter) -> float:
    unit = steady.model.unit
    power, largest = steady.loop.F * unit / unit[:, None], 0.0
    for _ in range(BLOCK.bit_length()):
        largest = max(largest, float(np.abs(power).max()))
        power = power @ power
    return largest


class Layout:
    """Where each quantity lies in the matrix's input and in its output."""

    def __init__(self, plant: Plant, separate_f: bool) -> None:
        n, m = plant.G.shape
        p, q = plant.D.shape
        a = len(plant.angles)
        self.angle_channels: Integers = np.flatnonzero(np.isin(plant.outputs, plant.angles))
        self.y, self.u, self.turns, self.one, self.recalled = _slices(p, q, a, 1, q + a + n + m)
        self.frame = slice(0, self.one.stop)
        self.last_u, self.last_angles, self.x, self.own_f, self.e, f, self.jumps = _slices(
            q, a, n, m, p, m * separate_f, 2 * a
        )
        self.f = f if separate_f else self.own_f
        self.s = slice(self.x.start, self.own_f.stop)
        self.signal = slice(self.own_f.start, self.e.stop)
        self.memory = slice(0, self.s.stop)


@dataclass(frozen=True, eq=False)
class FusedStep:
    matrix: Array
    layout: Layout
    # False where errors swell so much before they die out that a block's matrix power is mostly rounding.
    takes_blocks: bool

    @classmethod
    def of(cls, plant: Plant, steady: SteadyFilter) -> "FusedStep":
        model, gain, point = steady.model, steady.gain, plant.operating_point
        at = Layout(plant, separate_f=not np.array_equal(steady.f_readout, np.eye(len(point.d))))
        # Each quantity below is the block of rows that computes it from the input vector.
        vector = np.eye(at.recalled.stop)
        memory, one, origin = vector[at.recalled], vector[at.one], np.concatenate([point.x, point.d])[:, None]
        y = vector[at.y].copy()
        y[at.angle_channels] += vector[at.turns]
        predicted = gain.transition @ (memory[at.s] - origin * one)
        predicted += model.B @ (memory[at.last_u] - point.u[:, None] * one)
        expected = model.C @ predicted + model.D @ (vector[at.u] - point.u[:, None] * one)
        innovation = y - point.y[:, None] * one - expected
        s = predicted + gain.K @ innovation
        matrix = np.zeros((at.jumps.stop, len(vector)), order="F")
        matrix[at.last_u], matrix[at.last_angles] = vector[at.u], y[at.angle_channels]
        matrix[at.s], matrix[at.e] = s + origin * one, gain.whitener @ innovation
        matrix[at.f] = steady.f_readout @ s[model.n :] + point.d[:, None] * one
        angles = (y - point.y[:, None] * one)[at.angle_channels]
        apart = (angles - angles[:1]) * steady.rotates
        matrix[at.jumps] = np.vstack([y[at.angle_channels] - memory[at.last_angles], apart])
        return cls(matrix, at, _largest_swell(steady) < _SWELL_LIMIT)

    def advance(self, rows: Array, count: int) -> None:
        """Take `count` steps in place. Row t holds [frame t; the output of step t - 1].

        Blocks of frames advance side by side as matrix products, once their start states are chained.
        `rows` must extend to the end of the last block, with finite frames.
        """
        at, blocks = self.layout, -(-count // BLOCK)
        if blocks > 1 and (blocks < _FEWEST_BLOCKS or not self.takes_blocks):
            for start in range(0, count, BLOCK):
                self.advance(rows[start:], min(BLOCK, count - start))
            return
        if blocks > 1:
            from_frames, from_memory = self._across_block
            starts = rows[: blocks * BLOCK : BLOCK, at.recalled]
            ends = rows[: (blocks - 1) * BLOCK, at.frame].reshape(blocks - 1, -1) @ from_frames
            memory = starts[0]
            for end in ends:
                end += from_memory.dot(memory)
                memory = end
            starts[1:] = ends
        inputs, outputs = rows[:, : at.recalled.stop], rows[1:, at.frame.stop :]
        for offset in range(min(count, BLOCK)):
            across = slice(offset, blocks * BLOCK, BLOCK)
            np.matmul(inputs[across], self.matrix.T, out=outputs[across])

    @cached_property
    def _across_block(self) -> tuple[Array, Array]:
        """The memory after a block, from the block's frames and from the memory before it."""
        at = self.layout
        F, terms = self.matrix[at.memory, at.recalled], [self.matrix[at.memory, at.frame]]
        power = F
        for _ in range(BLOCK - 1):
            terms.append(F @ terms[-1])
            power = F @ power
        return np.hstack(terms[::-1]).T.copy(), power
