"""Symmetric Gauss-Seidel as a preconditioner, on the rate matrix as it is stored and on several threads.

Each thread takes a block of consecutive states. With L and U the links within blocks and C those between them, the
operator is D (D - L)^-1 (D - L - U - C) (D - U)^-1. Eisenstat's trick applies it for the cost of one product.
Balance equations read a row as a column, so they push values along links where hitting equations pull them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovnet.jit import Kernel, inner
from markovnet.solvers.structure import Rows
from markovnet.solvers.system import System
from markovnet.threads import Span, spans, together

_MOST_CROSSING = 0.25  # of all links; with more between the blocks, sweeps lose more than threads gain


class Half(NamedTuple):
    """The entries `first[i]:last[i]` of each row i."""

    columns: np.ndarray
    data: np.ndarray
    first: np.ndarray
    last: np.ndarray


@Kernel
def _cut(rows: Rows, cuts: np.ndarray, low: int, high: int) -> int:
    """Where each row of a block enters it, passes the diagonal and leaves it. Returns the count of links outside."""
    starts, columns, _ = rows
    outside = 0
    for i in range(low, high):
        before, below, within = 0, 0, 0
        for entry in range(starts[i], starts[i + 1]):
            before += columns[entry] < low
            below += columns[entry] < i
            within += columns[entry] < high
        cuts[0, i], cuts[1, i], cuts[2, i] = starts[i] + before, starts[i] + below, starts[i] + within
        outside += starts[i + 1] - cuts[2, i] + before
    return outside


@Kernel
def _crossing(rows: Rows, cuts: np.ndarray, count: int) -> Rows:
    starts, columns, data = rows
    sources, targets, rates, k = np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count), 0
    for i in range(len(starts) - 1 if count else 0):
        for first, last in ((starts[i], cuts[0, i]), (cuts[2, i], starts[i + 1])):
            for entry in range(first, last):
                sources[k], targets[k], rates[k] = i, columns[entry], data[entry]
                k += 1
    return sources, targets, rates


@inner
def _substitute(half: Half, push: bool, diagonal: np.ndarray, b: np.ndarray, v: np.ndarray, order: range) -> None:
    """Solve (D - half) v = b, and leave D v in b."""
    columns, data, first, last = half
    for state in order:
        i = np.uint32(state)
        if push:
            value = b[i] * (1 / diagonal[i])  # keeps the division off the chain of dependent steps
            for entry in range(first[i], last[i]):
                b[columns[entry]] += data[entry] * value
            v[i] = value
        else:
            total = b[i]
            for entry in range(first[i], last[i]):
                total += data[entry] * v[columns[entry]]
            b[i], v[i] = total, total * (1 / diagonal[i])


@Kernel
def _solve(
    half: Half, push: bool, diagonal: np.ndarray, b: np.ndarray, out: np.ndarray, v: np.ndarray, span: Span, down: bool
) -> None:
    low, high = span
    given, taken = b[low:high], out[low:high]
    for i in range(high - low):
        taken[i] = given[i]
    _substitute(half, push, diagonal, out, v, range(high - 1, low - 1, -1) if down else range(low, high, 1))


@Kernel
def _finish(
    lower: Half, across: Rows, push: bool, diagonal: np.ndarray, vectors: tuple[np.ndarray, ...], span: Span
) -> None:
    """From t = (D - U)^-1 y and D t, find out = D t - D (D - L)^-1 (D t - y + C t)."""
    (y, t, scaled, scratch, out), (low, high), (readers, read, rates) = vectors, span, across
    own, given, result = scaled[low:high], y[low:high], out[low:high]
    for i in range(high - low):
        result[i] = own[i] - given[i]
    for k in range(len(rates)):
        if low <= readers[k] < high:
            out[readers[k]] += rates[k] * t[read[k]]
    _substitute(lower, push, diagonal, out, scratch, range(low, high, 1))
    for i in range(high - low):
        result[i] = own[i] - result[i]


class Preconditioned:
    """`system` v = b becomes `apply`(y) = `right_side`(b), with v = `solution`(y)."""

    def __init__(self, system: System) -> None:
        self._system, self._steps = system, 4 * system.steps
        self._spans, cuts, crossing = system.shared(_blocks)
        _, columns, data = system.rows
        self._lower, self._upper = Half(columns, data, cuts[0], cuts[1]), Half(columns, data, cuts[1], cuts[2])
        self._across = crossing
        if system.inflows:
            self._lower, self._upper, self._across = self._upper, self._lower, (crossing[1], crossing[0], crossing[2])
        self._t, self._scaled, self._scratch = (np.empty(system.size) for _ in range(3))

    def _solve(self, down: bool, b: np.ndarray, out: np.ndarray, v: np.ndarray) -> None:
        kernel, half, system = _solve.sized(self._steps), self._upper if down else self._lower, self._system
        together(lambda span: kernel(half, system.inflows, system.diagonal, b, out, v, span, down), self._spans)

    def right_side(self, b: np.ndarray) -> np.ndarray:
        """Overwrites `b`."""
        self._solve(False, b, b, self._scratch)
        return b

    def solution(self, y: np.ndarray) -> np.ndarray:
        """Overwrites `y`."""
        self._solve(True, y, self._scaled, y)
        return y

    def apply(self, y: np.ndarray, out: np.ndarray) -> None:
        self._solve(True, y, self._scaled, self._t)
        kernel, system = _finish.sized(self._steps), self._system
        vectors = (y, self._t, self._scaled, self._scratch, out)
        together(lambda s: kernel(self._lower, self._across, system.inflows, system.diagonal, vectors, s), self._spans)


def _blocks(system: System) -> tuple[list[Span], np.ndarray, Rows]:
    cuts, shares, cut = np.empty((3, system.size), np.uint32), spans(system.size), _cut.sized(system.steps)
    while (count := sum(together(lambda s: cut(system.rows, cuts, *s), shares))) > _MOST_CROSSING * system.steps:
        shares = spans(system.size, len(shares) // 2)
    return shares, cuts, _crossing.sized(system.steps if count else 0)(system.rows, cuts, int(count))
