"""A leaf: the law of a mission, carried from stage to stage of one finite chain."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from markovnet.analysis.explored import Explored
from markovnet.analysis.laws import Course
from markovnet.analysis.measure import Value, weighted_sum
from markovnet.analysis.quantities import Quantity
from markovnet.rules.expr import Expr
from markovnet.solvers.arithmetic import SUMMED, compound
from markovnet.solvers.law import Goal, Law
from markovnet.solvers.structure import restricted, stopped


class _Stage(NamedTuple):
    members: np.ndarray
    rates: Any
    first: Law  # on the members; it lacks the probability that stopped in earlier stages
    begin: float
    end: float
    stopped: Value


class Stages:
    """A `measure` is a "mean", a "total" over time, or the chance of having "stayed" in a set or "left" it."""

    def __init__(self, finite: Any, stage: Expr, begins: np.ndarray, times: np.ndarray, goal: Goal) -> None:
        self.finite: Explored = finite
        self._stages, self._begins, self._times, self._goal = finite.column(stage), begins, times, goal
        self._horizon = float(times.max(initial=0))

    def _course(self, stage: _Stage, times: Any) -> tuple[Course, float]:
        mass = float(stage.first.values.sum())
        start = stage.first.values / mass if mass else np.eye(1, len(stage.first.values))[0]
        return Course(stage.rates, start, np.asarray(times), self._goal, True, self.finite.blur), mass

    def _walk(self, stop: np.ndarray) -> Iterator[_Stage]:
        rates, law, gone = stopped(self.finite.rates, stop), Law(self.finite.start, 0.0, 0.0, ""), Value(0.0)
        for k, (begin, end) in enumerate(zip(self._begins, [*self._begins[1:], math.inf], strict=True)):
            members = self._stages == k
            first = dataclasses.replace(law, values=law.values[members])
            stage = _Stage(members, restricted(rates, members), first, begin, end, gone)
            yield stage
            if end > self._horizon:
                return
            course, mass = self._course(stage, end - begin)
            errors = compound(law.relative, course.law.relative, 4 * SUMMED), law.absolute + mass * course.law.absolute
            last = Law(mass * course.law.values, *errors, "", law.proven and course.law.proven)
            gone = gone + weighted_sum(last, stop[members] * 1.0)
            law = dataclasses.replace(last, values=(last.values @ rates[members]) * ~members)

    def measure(self, kind: str, quantity: Quantity) -> Value:
        weights, times = self.finite.evaluate(quantity), self._times.ravel()
        stop = weights == 0 if kind in ("stayed", "left") else np.zeros(len(weights), bool)
        weights, total = stop * 1.0 if kind == "left" else weights, Value(np.zeros(len(times)))
        for stage in self._walk(stop):
            here = (times >= stage.begin) & ((times < stage.end) | (kind == "total"))
            if not here.any():
                continue
            lengths, own = np.clip(times, stage.begin, stage.end) - stage.begin, weights[stage.members]
            course, mass = self._course(stage, lengths * here)
            found = (course.averages(own) if kind == "total" else course.sums([own])[0]) * mass
            size = np.abs(found.value) if own.min() >= 0 else np.abs(own).max()
            carried = Value(
                0.0, stage.first.relative * size + stage.first.absolute * np.abs(own).max(), 0.0, stage.first.proven
            )
            found = found + carried + (stage.stopped if kind == "left" else 0.0)
            total = total + found * (lengths if kind == "total" else here)
        return total.map(lambda part: part.reshape(self._times.shape))

    def leak(self) -> np.ndarray:
        held = np.zeros(self.finite.size)
        for stage in self._walk(np.zeros(len(held), bool)):
            probes = (min(stage.end, self._horizon) - stage.begin) * np.geomspace(1e-3, 1, 8)
            held[stage.members] = self._course(stage, probes)[0].law.values.max(axis=0)
        return held * (self.finite.overflow > 0)
