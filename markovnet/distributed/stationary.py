"""The stationary law over ranks, with the certificates that `solvers.certified` derives.

Masks take the place of positions, and reductions that of sums. A law's values are this rank's; its errors are global.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from markovnet.distributed import world
from markovnet.distributed.equations import Equations, Schedule
from markovnet.distributed.rates import Rates
from markovnet.solvers.arithmetic import SUMMED, TINY, UNIT
from markovnet.solvers.law import Goal, Law

_ROUGH, _ROUNDS = 1e-8, 40


def limit(rates: Rates, start: np.ndarray, goal: Goal) -> Law:
    """The law that meets `goal`, or else the best found."""
    if goal.method != "auto":
        raise world.refusal(f"method={goal.method!r}; choose a solver with PETSC_OPTIONS")
    closed = _closed_class(rates, start > 0)
    if world.count(closed.sum()) == 1:
        return Law(closed * 1.0, 0.0, 0.0, "closed class of one state")
    iteration = _Iteration(rates, closed, start, Schedule(goal.max_iter, len(start)))
    with np.errstate(all="ignore"):
        law = iteration.in_sum(1e-10 if goal.relative else max(goal.tol, 4 * SUMMED))
        law = iteration.entrywise(law, goal) if goal.relative else law
    return law.named(" > ".join(iteration.schedule.log) or "petsc sor")


def _closed_class(rates: Rates, state: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(world.RANK)
    while True:
        leading, reached = rates.out.leading_to(state), rates.into.leading_to(state)
        if not world.anywhere(~leading):
            return reached
        if not world.anywhere(reached & ~leading):
            raise world.refusal("the long run of a chain with several closed classes")
        state = world.at_largest((reached & ~leading) * (1 + rng.random(len(state))))


def _normalised(values: np.ndarray, relative: float, absolute: float) -> Law:
    total = world.total(values)
    return dataclasses.replace(
        Law(np.array([total]), relative + UNIT, absolute, "").normalised(), values=values / total
    )


class _Iteration:
    def __init__(self, rates: Rates, closed: np.ndarray, start: np.ndarray, schedule: Schedule) -> None:
        self._rates, self._closed, self.schedule = rates, closed, schedule
        self._balance, self._zero = Equations(rates, rates.into, schedule), np.zeros(len(closed))
        self._x = self._balance.swept(closed * (start + 1e-3 / rates.out.count), 12)
        self._anchor = world.at_largest(self._x * rates.totals)

    def in_sum(self, tol: float) -> Law:
        best, times, schedule = Law(self._x, 0.0, 2.0, ""), None, self.schedule
        for _ in range(_ROUNDS):
            if best.error <= tol:
                break
            weights = 1 / world.total(self._x * self._rates.totals) if times is None else 2 * times
            wanted = _ROUGH if times is None else tol
            residual, doubt = self._balance.residual(self._zero, self._x)
            before = world.total(np.abs(residual) * weights)
            change = self._balance.solve(residual, self._anchor, 0.1 * wanted / max(before, TINY)) * self._closed
            left, more_doubt = self._balance.residual(residual, change)
            left, x = np.abs(left) + doubt + more_doubt, self._x + change
            total = np.float64(world.total(x))
            after = world.total(left * weights) / abs(total)
            if after <= max(before, wanted):
                x = np.maximum(x / total, 0)
                self._x = x / world.total(x)
                if times is not None:
                    law = _normalised(x, 2 * UNIT, world.total(left * times) / abs(total) * (1 + 3 * SUMMED))
                    best = law if law.error < best.error else best
                else:
                    self._anchor = world.at_largest(self._x * self._rates.totals)
                    if after <= 10 * _ROUGH and (times := self._hitting_times()) is not None:
                        continue
            if schedule.exhausted:
                break
            if best.error > tol and not after <= before / 10:
                schedule.switch()
        return best if times is not None else Law(self._x, 0.0, 2.0, "")

    def _hitting_times(self) -> np.ndarray | None:
        totals, attempts = self._rates.totals, list(self.schedule.attempts)
        wanted = 1 + totals / world.total(self._x * totals)
        times = self._supersolution(Equations(self._rates, self._rates.out, self.schedule), wanted, 1.0, None)
        if times is not None:
            self.schedule.attempts = attempts  # what failed here may still suit the balance equations
        return times

    def _supersolution(
        self, equations: Equations, wanted: np.ndarray, needed: np.ndarray | float, scale: np.ndarray | None
    ) -> np.ndarray | None:
        """A v, zero at the anchor, proven to give at least `needed` in the other equations of the closed class."""
        anchor, others = self._anchor, self._closed & ~self._anchor
        dual, null = (self._x, self._closed * 1.0) if scale is None else (self._closed * 1.0, self._x)
        v, residual, shortfall = self._zero, wanted, np.inf
        while not self.schedule.exhausted:
            residual = residual * others
            residual = residual - anchor * world.total(dual * residual) / np.float64(world.total(dual[anchor]))
            new = v + equations.solve(residual, anchor, 0.02 / world.largest(np.abs(residual / wanted)), scale)
            new = (new - world.total(new[anchor] / null[anchor]) * null) * others
            left, doubt = equations.residual(wanted, new)
            missing = ((left + doubt) / wanted)[others]
            if world.largest(missing) < 0.75:
                least = -world.largest(((left + doubt - wanted) / needed)[others])
                return np.maximum(new, 0) / least * (1 + SUMMED)
            worst = world.largest(np.abs(missing))
            if worst < min(shortfall / 2, 1e6):
                v, residual, shortfall = new, left, worst
            else:
                self.schedule.switch()
        return None

    def entrywise(self, rough: Law, goal: Goal) -> Law:
        """Iterates on the ratio to the present law, so that small entries count as much as large ones."""
        closed, others, best, last = self._closed, self._closed & ~self._anchor, rough, np.inf
        x = np.where(rough.values > 1e3 * UNIT * world.largest(rough.values), rough.values, 0)  # the rest is noise
        for _ in range(_ROUNDS):
            x = self._balance.swept(x, 400)
            if self.schedule.exhausted or world.anywhere(closed & ~(x > TINY)):
                break
            scale = np.where(closed, x, 1)
            flows = scale * self._rates.totals
            residual, doubt = self._balance.residual(self._zero, x)
            change = self._balance.solve(residual, self._anchor, 1e-9, scale) * closed
            left, more_doubt = self._balance.residual(residual, change)
            imbalance = world.largest(((np.abs(left) + doubt + more_doubt) / flows)[others])
            settled = not world.anywhere(np.abs(change) > 0.1 * x)
            self._x = x = np.clip(x + change, 1e-8 * x, 1e30 * x)
            if (
                settled
                and imbalance < goal.tol
                and (z := self._supersolution(self._balance, flows, flows, scale)) is not None
            ):
                law = _normalised(x, world.largest((imbalance * z / x)[closed]) * (1 + SUMMED) + 2 * UNIT, 0.0)
                best = law.better(best, goal)
                if best.meets(goal):
                    break
            if not imbalance < last / 2:
                self.schedule.switch()
            last = imbalance if imbalance < last / 2 else np.inf
        return best
