"""The stationary law of an irreducible chain by elimination, with every entry accurate relative to itself."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from markovnet.runtime import interruptible, report
from markovnet.solvers import frontal
from markovnet.solvers.arithmetic import TINY, UNIT, compound
from markovnet.solvers.law import Goal, Law, from_entrywise
from markovnet.solvers.ordering import Plan, plan_within
from markovnet.solvers.structure import Rows, rows_of
from markovnet.solvers.system import System, balance
from markovnet.solvers.wide import to_double

NAME = "gth"
_WIDE_COST = 20  # of an operation on wide numbers, against one inside a matrix product
_REMEMBERED_RATES = 50_000
_GOOD_ENOUGH = 1e-10  # a bound known in advance that is not worth improving unasked


class Elimination:
    """A factorised chain."""

    def __init__(self, plan: Plan, factors: frontal.Factors) -> None:
        self._plan, self._factors = plan, factors
        # Each step rounds the rates of `count` rows four times. Every solution is a ratio of sums of products
        # that take one rate from each row (the tree theorem), so it moves by at most twice their total.
        # Wide totals and substitutions add one rounding per term.
        self.rounding = float(compound(12 * UNIT * (plan.entries + len(plan.order))))

    def _substitute(self, inflow: np.ndarray, last: float) -> tuple[np.ndarray, np.ndarray]:
        order = self._plan.order
        mantissas, exponents = frontal.substitute.sized(10 * self._plan.entries)(self._factors, inflow[order], last)
        back = np.argsort(order)
        return mantissas[back], exponents[back]

    def stationary(self) -> np.ndarray:
        """The stationary law, with its largest entry 1."""
        mantissas, exponents = self._substitute(np.zeros(len(self._plan.order)), 1.0)
        top = np.lexsort((mantissas, exponents))[-1]
        return to_double(mantissas / mantissas[top], exponents - exponents[top])

    def solve(self, inflow: np.ndarray) -> np.ndarray:
        return to_double(*self._substitute(inflow, 0.0))


class _Pattern(NamedTuple):
    """All that the graph alone decides. The third arrays of `rows` and `columns` are positions among the rates."""

    plan: Plan
    rows: Rows
    columns: Rows
    fronts: np.ndarray
    first: np.ndarray
    neighbours: int


def _analysed(rates: sparse.csr_array, operations: float, last: int) -> _Pattern | None:
    plan = plan_within(rates, operations, last)
    if plan is None:
        return None
    places = sparse.csr_array((np.arange(rates.nnz), rates.indices, rates.indptr), shape=rates.shape)
    ordered = places[plan.order][:, plan.order]
    rows, columns = (
        (m.indptr.astype(np.int32), m.indices.astype(np.int32), m.data) for m in (ordered, ordered.tocsc())
    )
    counts, size = plan.counts, len(plan.order)
    continues = (plan.parents[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
    fronts = np.flatnonzero(np.concatenate([[True], ~continues, [True]]))
    widths = counts[fronts[:-1]] + 1
    first = np.repeat(np.cumsum(widths) - widths - fronts[:-1], np.diff(fronts)) + np.arange(1, size + 1)
    return _Pattern(plan, rows, columns, fronts, first, int(widths.sum()))


@functools.lru_cache(4)
def _remembered(starts: bytes, columns: bytes, operations: float, last: int) -> _Pattern | None:
    """A sweep over parameters solves one graph again and again."""
    indptr, indices = np.frombuffer(starts, np.int32).copy(), np.frombuffer(columns, np.int32).copy()
    graph = sparse.csr_array((np.ones(len(indices)), indices, indptr), shape=(len(indptr) - 1,) * 2)
    return _analysed(graph, operations, last)


def factorised(rates: sparse.csr_array, operations: float, last: int = 0) -> Elimination | None:
    """None if it would take more than `operations`, or more memory than there is."""
    if rates.nnz <= _REMEMBERED_RATES:
        starts, columns_, _ = rows_of(rates)
        pattern = _remembered(starts.tobytes(), columns_.tobytes(), operations, last)
    else:
        pattern = _analysed(rates, operations, last)
    if pattern is None:
        return None
    report(f"eliminating {rates.shape[0]:,} states")
    plan, fronts, size = pattern.plan, pattern.fronts, rates.shape[0]
    rows, columns = ((*part[:2], rates.data[part[2]]) for part in (pattern.rows, pattern.columns))
    kernel = frontal.factorise.sized(3 * plan.operations + 100 * size)
    stop = np.zeros(1, bool)
    for wide in (False, True):
        if wide and plan.operations * _WIDE_COST > 10 * operations:
            break
        factors = _room(plan, pattern.first, pattern.neighbours, wide)

        def work(factors: frontal.Factors = factors) -> bool:
            return kernel(rows, columns, fronts, plan.parents, factors, stop)

        try:
            if interruptible(work) if plan.operations > 1e7 else work():
                return Elimination(plan, factors)
        except KeyboardInterrupt:
            stop[0] = True
            raise
    return None


def _room(plan: Plan, first: np.ndarray, neighbours: int, wide: bool) -> frontal.Factors:
    size, entries = len(first), plan.entries
    return frontal.Factors(
        starts=np.concatenate([[0], np.cumsum(plan.counts)]),
        first=first,
        neighbours=np.empty(neighbours, np.int32),
        total=np.empty(size),
        total_e=np.zeros(size, np.int32),
        into=np.empty(entries),
        into_e=np.empty(entries * wide, np.int32),
        out=np.empty(entries),
        out_e=np.empty(entries * wide, np.int32),
    )


def eliminate(rates: sparse.csr_array, goal: Goal, operations: float, last: int) -> Law | None:
    """`last` is the state to end with, which should be a likely one."""
    elimination = factorised(rates, operations, last)
    if elimination is None:
        return None
    x = elimination.stationary()
    law = Law(x, elimination.rounding, TINY, NAME).normalised()
    if law.relative <= min(goal.tol, _GOOD_ENOUGH):
        return law
    system = balance(rates)
    flows = x * system.diagonal
    if flows[last] < 1e-3 * flows.max():  # errors are measured against the last state, so it has to be a likely one
        last = int(flows.argmax())
        elimination = factorised(rates, 2 * operations, last)
    if elimination is None:
        return law
    return law.better(_refined(system, elimination, x, goal), Goal(goal.tol, relative=True))


def _refined(system: System, elimination: Elimination, x: np.ndarray, goal: Goal) -> Law | None:
    """One step of refinement, and a bound from what is left of the residual."""
    with np.errstate(all="ignore"):
        residual, doubt = system.residual(np.zeros(len(x)), x)
        change = elimination.solve(residual)
        left, more_doubt = system.residual(residual, change)
        errors = elimination.solve(np.abs(left) + doubt + more_doubt) * (1 + elimination.rounding)
        x = np.maximum(x + change, 0)
    if not np.isfinite(x).all():
        return None
    return from_entrywise(x, errors + UNIT * x, max(goal.tol, _GOOD_ENOUGH), NAME).normalised()
