"""Leaves: the stationary and transient laws of one finite chain."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from markovnet.analysis.explored import Explored
from markovnet.analysis.finite import Finite
from markovnet.analysis.measure import Value, weighted_sum
from markovnet.analysis.options import require, shortfall
from markovnet.analysis.quantities import Quantity
from markovnet.errors import LimitError, MarkovnetError
from markovnet.runtime import free_memory
from markovnet.solvers.absorption import occupation
from markovnet.solvers.arithmetic import FLOOR, SUMMED, UNIT
from markovnet.solvers.evolution import Evolution
from markovnet.solvers.law import Goal, Law
from markovnet.solvers.stationary import limit
from markovnet.solvers.structure import closed_classes, with_source
from markovnet.solvers.transient import evolve

_STORED_ENTRIES, _STORED_TIMES = 2_000_000, 8


def marginal_of(law: Law, keys: np.ndarray, positions: np.ndarray) -> Value:
    rows = [np.bincount(positions, row, len(keys)) for row in np.atleast_2d(law.values)]
    sums = np.reshape(rows, (*law.values.shape[:-1], len(keys)))
    relative, absolute = (np.asarray(error)[..., None] for error in (law.relative, law.absolute))
    bound = (relative + UNIT * np.bincount(positions, minlength=len(keys))) * sums + absolute
    return Value(np.minimum(sums, 1), bound, 0.0, law.proven, keys)


class LongRun:
    """`solved` is what the solver returned; `law` is the law on the states of `finite`. Here they are one."""

    def __init__(self, finite: Finite, goal: Goal) -> None:
        self._finite, self._goal = finite, goal
        earlier = finite.earlier
        self.solved = limit(finite.rates, finite.start, goal, None if earlier is None else earlier.law)
        if earlier is not None:
            earlier.law = self.solved.values

    @property
    def finite(self) -> Finite:
        return self._finite

    @property
    def law(self) -> Law:
        return self.solved

    @property
    def estimate(self) -> float:
        """The L1 error that the method adds beyond its bound."""
        return 0.0

    def expect(self, quantity: Quantity) -> Value:
        return weighted_sum(self.law, self.finite.evaluate(quantity))

    def marginal(self, by: Sequence[Any]) -> Value:
        return marginal_of(self.law, *self.finite.groups(by))

    def leak(self) -> np.ndarray:
        assert isinstance(self.finite, Explored)
        overflow, rates = self.finite.overflow, self.finite.rates
        passing = closed_classes(rates) < 0
        leak = self.law.values * (overflow > 0)
        if (overflow[passing] > 0).any():  # the edge may be met on the way to a closed class
            sink = with_source(rates, np.zeros(len(leak)), overflow)
            times = occupation(sink, np.append(passing, False), np.append(self.finite.start, 0), self._goal)
            leak = leak + times.values[:-1] * overflow
        return leak


class Course:
    """The law of a chain over time. Vectors are stored only if they are few; otherwise each measure makes a pass."""

    def __init__(
        self, rates: sparse.csr_array, start: np.ndarray, times: np.ndarray, goal: Goal, strict: bool, blur: float = 0.0
    ) -> None:
        self._goal, self._strict, self._rates, self._start = goal, strict, rates, start
        self._blur, self._given = blur, times
        self._times, places = np.unique(times, return_inverse=True)
        self._places = places.reshape(times.shape)
        self._limit = functools.cache(self._limit_within)
        self.stores = len(self._times) <= max(_STORED_TIMES, _STORED_ENTRIES / max(len(start), 1))
        self.last: Law | None = None

    def _limit_within(self, goal: Goal) -> Law | None:
        try:
            return limit(self._rates, self._start, Goal(goal.tol / 16, goal.relative))
        except MarkovnetError:
            return None

    @staticmethod
    def _largest(values: Any) -> float:
        return float(values.max())

    def _evolve(self, goal: Goal, observed: np.ndarray | None, average: bool) -> Law:
        limit: Callable[[], Law | None] = functools.partial(self._limit, goal)
        return evolve(Evolution(self._rates, self._start, self._times, limit, average, observed), goal)

    def _run(self, goal: Goal, observed: np.ndarray | None, average: bool = False) -> Law:
        law = self._evolve(goal, observed, average)
        ordered = np.array_equal(self._places, np.arange(len(self._times)))
        values = law.values if ordered else law.values[self._places]
        self.last = Law(values, law.relative[self._places], law.absolute[self._places], law.method, law.proven)
        return self.last

    def _checked(self, law: Law) -> Law:
        if self._strict:
            require(law, self._goal, "the transient solve")
        return law

    @cached_property
    def law(self) -> Law:
        needed = 16 * self._places.size * len(self._start)
        if not self.stores and needed > free_memory():
            raise LimitError(f"{self._places.size:,} vectors of {len(self._start):,} states do not fit in memory")
        return self._checked(self._run(self._goal, None))

    def summary(self) -> Law:
        """A law with the errors and method of a solve, at the least cost."""
        if self.stores:
            return self.law
        if self.last is None:
            self.sums([np.ones(len(self._start))])
        assert self.last is not None
        return self.last

    def sums(self, weights: Sequence[np.ndarray]) -> list[Value]:
        """The expectation of each vector at each time."""
        return [v.replace(estimate=jump) for v, jump in zip(self._sums(weights), self._jumps(weights), strict=True)]

    def _jumps(self, weights: Sequence[np.ndarray]) -> list[Any]:
        """Erlang stand-ins smooth a jump away and converge to its middle, so comparing orders would not reveal it.

        A third difference over the width of that smoothing is about the size of a jump, and small without one.
        """
        if not self._blur:
            return [0.0] * len(weights)
        times = self._given * (1 + np.multiply.outer([-4, -2, 2, 4], self._width))
        around = type(self)(self._rates, self._start, times, Goal(max(self._goal.tol, 1e-8)), strict=False)
        return [np.abs(np.tensordot([1, -2, 2, -1], value.value, 1)) for value in around._sums(weights)]

    @property
    def _width(self) -> np.ndarray:
        """That of the smoothing, as a share of each time."""
        return np.sqrt(self._blur / np.maximum(self._given, 16 * self._blur)) if self._blur else 0 * self._given

    def _sums(self, weights: Sequence[np.ndarray]) -> list[Value]:
        if "law" in vars(self) or (self.stores and not self._goal.relative):
            return [weighted_sum(self.law, w) for w in weights]
        values = self._observe(weights, self._goal, False)
        assert self.last is not None
        self._checked(self.last)
        return [value for value, _ in values]

    def averages(self, weights: np.ndarray) -> Value:
        """The time average of the expectation, to the tolerance relative to that of its size."""
        goal = Goal(self._goal.tol / 2, self._goal.relative, self._goal.method, self._goal.max_iter)
        for stronger in (goal.tightened(8), goal.tightened(1, relative=True)):
            ((value, size),) = self._observe([weights], stronger, True)
            worst = float(
                np.max((value.bound - FLOOR * self._largest(np.abs(weights))) / np.maximum(size, FLOOR), initial=0)
            )
            if worst <= self._goal.tol:
                break
        assert self.last is not None
        if self._strict and not worst <= self._goal.tol:
            raise shortfall("the accumulated reward", worst, self._goal, self.last.method, value.public())
        return value.replace(estimate=self._width * self._jumps([weights])[0] / 2)

    def _observe(self, weights: Sequence[np.ndarray], goal: Goal, average: bool) -> list[tuple[Value, np.ndarray]]:
        scales = [2.0 ** np.frexp(size)[1] * (size > 0) for size in map(self._largest, map(np.abs, weights))]
        signs = (1, -1) if any(self._largest(-w) > 0 for w in weights) else (1,)
        observed = np.array(
            [np.maximum(sign * w, 0) / (s or 1) for w, s in zip(weights, scales, strict=True) for sign in signs]
        )
        law, values = self._run(goal, observed, average), []
        for k, scale in enumerate(scales):
            parts = scale * law.values[..., len(signs) * k : len(signs) * (k + 1)]
            size = parts.sum(axis=-1)
            bound = (law.relative + SUMMED) * size + law.absolute * scale
            values.append((Value(parts @ signs, bound, 0.0, law.proven), size))
        return values


class OverTime:
    def __init__(self, finite: Finite, times: np.ndarray, goal: Goal, strict: bool) -> None:
        self.finite, self._times = finite, times
        self.course = Course(finite.rates, finite.start, times, goal, strict, finite.blur)
        self._goal, self._strict = goal, strict

    def at(self, times: np.ndarray) -> OverTime:
        return OverTime(self.finite, times, self._goal, self._strict)

    def leak(self) -> np.ndarray:
        """The most that each state at the edge holds, over a spread of times up to the last."""
        assert isinstance(self.finite, Explored)
        finite, last = self.finite, self._times.max(initial=0)
        at_edge = finite.overflow > 0
        probes = last * np.geomspace(1e-3, 1, _STORED_TIMES)
        course = Course(finite.rates, finite.start, probes, Goal(self._goal.tol / 16), strict=False)
        return np.where(at_edge, course.law.values.max(axis=0), 0)
