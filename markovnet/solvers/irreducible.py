"""Choosing and switching methods for the stationary law of an irreducible chain."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from markovnet.errors import LimitError
from markovnet.solvers import aggregation, elimination, methods
from markovnet.solvers.arithmetic import SUMMED
from markovnet.solvers.certified import Iteration
from markovnet.solvers.drift import along_drift
from markovnet.solvers.krylov import Allowance
from markovnet.solvers.law import Goal, Law
from markovnet.solvers.methods import Schedule
from markovnet.solvers.scout import Scout

# Multiply-adds: about a second's worth is spent on elimination unasked, and about a minute's when all else fails.
CHEAP_ELIMINATION, LAST_ELIMINATION = 3e9, 1e12
_DEEP = 400  # across this many levels of states, sweeps carry information too slowly and multigrid goes first
_SMALL = 3000  # states, up to which elimination needs no scout
_LARGE, _WIDE = 50_000, 50  # states, and states per level, from which sweeps along a drift beat elimination

_ITERATIONS = {
    "lu": (methods.LU,),
    "gauss-seidel": (methods.GAUSS_SEIDEL,),
    "krylov": (methods.KRYLOV,),
    "multigrid": methods.MULTIGRID,
    "multilevel": (methods.BASINS,),
}
METHODS = ("auto", elimination.NAME, *_ITERATIONS)


def solve_irreducible(
    rates: sparse.csr_array, goal: Goal, may_split: bool = True, guess: np.ndarray | None = None
) -> Law:
    """The law that meets `goal`, or else the best one found."""
    if rates.shape[0] == 1:
        return Law(np.ones(1), 0.0, 0.0, "closed class of one state")
    log: list[str] = []
    best = None
    reachable_goal = Goal(max(goal.tol, 4 * SUMMED), goal.relative)
    for law in _attempts(_near_one(rates), goal, may_split, guess, log):
        if law is not None:
            best = law.better(best, goal)
            if best.meets(reachable_goal):
                break
    if best is None or log == ["lu (does not fit)"]:
        raise LimitError(
            f"method {goal.method!r} cannot factorise this chain of {rates.shape[0]:,} states within its limits on "
            "memory, work and rounding; use method='auto'"
        )
    return best.named(" > ".join(log))


def _attempts(
    rates: sparse.csr_array, goal: Goal, may_split: bool, guess: np.ndarray | None, log: list[str]
) -> Iterator[Law | None]:
    def noted(law: Law | None) -> Law | None:
        if law is not None:
            log.append(law.method)
        return law

    allowance = Allowance(math.inf if goal.max_iter is None else goal.max_iter)
    scout, size = Scout(rates, guess), rates.shape[0]

    def eliminated_within(operations: float) -> Law | None:
        return noted(elimination.eliminate(rates, goal, operations, scout.likely if size > _SMALL else 0))

    if goal.method == elimination.NAME:
        yield eliminated_within(LAST_ELIMINATION)
        return
    if goal.method != "auto":
        yield Iteration(rates, scout.visits, guess).solve(goal, Schedule(_ITERATIONS[goal.method], allowance, log))
        return

    deep = size > _DEEP and scout.depth > _DEEP
    first, second = [methods.QUICK_KRYLOV, methods.BASINS], list(methods.MULTIGRID)
    if size > _LARGE and size > _WIDE * scout.depth and scout.drifts and not goal.relative:
        yield along_drift(rates, scout, goal, allowance, log)
        first = [methods.BASINS] if log else first
    # Iteration is slow to get the far tail of a deep chain right, while its fill is low.
    eliminated = eliminated_within(CHEAP_ELIMINATION * (30 if deep and goal.relative else 1))
    yield eliminated
    if eliminated is not None and size <= 100:
        return  # nothing else does better on so small a chain
    if deep:
        first, second = second, first
    iteration = Iteration(rates, scout.visits, guess)
    yield iteration.solve(goal, Schedule(first, allowance, log))
    anchors = aggregation.anchors(rates, iteration.x) if may_split and allowance.left > 0 else None
    if anchors is not None:
        yield noted(
            aggregation.aggregate(rates, anchors, goal, lambda part, inner: solve_irreducible(part, inner, False))
        )
    yield iteration.solve(goal, Schedule(second, allowance, log))
    if eliminated is None and allowance.left > 0:
        yield eliminated_within(LAST_ELIMINATION)
    yield iteration.solve(goal, Schedule([methods.KRYLOV, methods.GAUSS_SEIDEL], allowance, log))


def _near_one(rates: sparse.csr_array) -> sparse.csr_array:
    """Rates in extreme units, scaled exactly so that products of them stay in range."""
    middle = (math.frexp(rates.data.max())[1] + math.frexp(rates.data.min())[1]) // 2
    if abs(middle) < 40:
        return rates
    return sparse.csr_array((np.ldexp(rates.data, -middle), rates.indices, rates.indptr), shape=rates.shape)
