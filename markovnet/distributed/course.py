"""Measures over time, by uniformisation on PETSc's products."""

from __future__ import annotations

from typing import Any

import numpy as np

from markovnet.analysis.laws import Course
from markovnet.distributed import world
from markovnet.distributed.rates import Rates
from markovnet.errors import ToleranceError
from markovnet.runtime import report
from markovnet.solvers import poisson
from markovnet.solvers.arithmetic import SUMMED, TINY, UNIT, compound
from markovnet.solvers.law import Goal, Law


class SpreadCourse(Course):
    """No law is stored, so each measure makes a pass."""

    _largest = staticmethod(world.largest)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.stores = False
        if self._goal.method not in ("auto", "uniformisation"):
            raise world.refusal(f"method={self._goal.method!r}")

    @property
    def law(self) -> Law:
        raise world.refusal("whole laws over time, nor their marginals of more than 64 values")

    def _evolve(self, goal: Goal, observed: np.ndarray | None, average: bool) -> Law:
        assert observed is not None
        rates: Rates = self._rates
        rate, rounding = 1.02 * world.largest(rates.totals) or 1.0, (rates.terms + 6) * UNIT
        omitted = TINY if goal.relative or average else max(goal.tol / 16, TINY)
        steps, allowed = rate * self._times.max(initial=0), goal.max_iter or max(goal.tol / rounding, 1e5)
        if not steps <= allowed:
            raise ToleranceError(
                f"uniformisation, the only transient method of the PETSc back end, needs about {steps:.3g} steps, "
                f"but {allowed:.3g} is the most that max_iter and rounding allow"
            )
        weights = [poisson.weights(rate * time, omitted, average) for time in self._times]
        ends = np.array([w.end for w in weights], int)
        step = rates.into.matrix(((rate - rates.totals) - rates.lost) / rate, 1 / rate)
        (law, moved), sums = step.createVecs(), np.zeros((ends.max(initial=0), len(observed)))
        law.array[:] = self._start
        for k in range(len(sums)):
            values = law.array
            values[values < 1e-280] = 0  # subnormal numbers are slow on many processors
            sums[k] = [(row * values).sum() for row in observed]
            step.mult(law, moved)
            law, moved = moved, law
            report(f"uniformisation: step {k:,} of {len(sums):,}")
        for part in (step, law, moved):
            part.destroy()
        mixed = [[(w.between(0, w.end) * column[: w.end]).sum() for column in sums.T] for w in weights]
        relative = compound(ends * rounding, 3 * SUMMED, np.array([w.rounding for w in weights]))
        absolute = (omitted + ends * 1e-280 * rates.out.count) * (self._times > 0)
        return Law(world.totals(np.reshape(mixed, (-1, len(observed)))), relative, absolute, "petsc uniformisation")
