"""Derivatives of long-run measures by the adjoint method: one solve, however many parameters there are.

Let v = πf / πg, and let h solve -Qh = f - vg. A change dQ of the generator then moves v by π dQ h / πg.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from markovnet.solvers import methods
from markovnet.solvers.arithmetic import SUMMED
from markovnet.solvers.dense import occupation_matrix
from markovnet.solvers.krylov import Allowance
from markovnet.solvers.law import Law
from markovnet.solvers.system import System, balance

_DENSE, _ROUNDS = 500, 30
_ATTEMPTS = (methods.QUICK_LU, methods.QUICK_KRYLOV, methods.BASINS, *methods.MULTIGRID, methods.LU, methods.KRYLOV)


def ratio_slopes(
    rates: sparse.csr_array, law: Law, f: np.ndarray, g: np.ndarray, changes: Sequence[sparse.coo_array], tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """The derivative along each change of the rates, and its error. The chain has one closed class, and `law` on it."""
    weight = (law.values * g).sum()
    usual = int((law.values * g).argmax())
    f = f - f[usual] / g[usual] * g  # so that an availability near 1 keeps the digits of its distance from 1
    slopes, errors = np.zeros(len(changes)), np.full(len(changes), np.inf)
    for h, doubt in _potentials(rates, law.values, f - (law.values * f).sum() / weight * g):
        unsolved = np.zeros(len(changes))
        for k, change in enumerate(changes):
            flows, steps = law.values[change.row] * change.data / weight, h[change.col] - h[change.row]
            sizes = np.abs(h[change.col]) + np.abs(h[change.row])
            slopes[k] = (flows * steps).sum()
            unsolved[k] = (np.abs(flows) * (doubt[change.col] + doubt[change.row])).sum()
            spread = np.max(np.bincount(change.row, np.abs(change.data * steps)), initial=0) / weight
            errors[k] = unsolved[k] + (2 * law.relative + SUMMED) * (np.abs(flows) @ sizes) + 2 * law.absolute * spread
        if np.max(unsolved, initial=0) <= max(tol * np.max(np.abs(slopes), initial=0), np.max(errors, initial=0) / 2):
            break
    return slopes, errors


def _potentials(rates: sparse.csr_array, law: np.ndarray, b: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever better solutions of -Qh = b that are zero in a likely state, each with the error of its entries."""
    size = len(b)
    anchor = int((law * (rates.sum(axis=1) + 1e-300)).argmax())
    if size <= _DENSE:
        others, dense, times = np.arange(size) != anchor, rates.toarray(), np.zeros((size, size))
        if size > 1:
            times[np.ix_(others, others)] = occupation_matrix(dense[others][:, others], dense[others, anchor])
        yield times @ b, 8 * SUMMED * (times @ np.abs(b))
        return
    system, schedule = balance(rates).transposed(), methods.Schedule(_ATTEMPTS, Allowance())
    for times, worst in _refined(system, anchor, law, np.ones(size), schedule, 1e-2):
        if worst < 0.5:
            times = np.abs(times) / (1 - worst)  # these bound what a residual of 1 can do
            yield from ((h, left * times) for h, left in _refined(system, anchor, law, b, schedule, 1e-8))
            return


def _refined(
    system: System, anchor: int, law: np.ndarray, b: np.ndarray, schedule: methods.Schedule, reduction: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Solutions, each with its largest residual."""
    h, residual = np.zeros(len(b)), b.copy()
    for _ in range(_ROUNDS):
        residual[anchor] = 0
        before = np.abs(residual).max()
        residual[anchor] = -(law * residual).sum() / law[anchor]  # makes the singular system solvable
        change = schedule.solve(system, anchor, residual, reduction)
        change -= change[anchor]
        left = system.residual(residual, change)[0]
        left[anchor] = 0
        if np.abs(left).max() <= before / 2:
            h, residual = h + change, left
            yield h, float(np.abs(left).max())
        elif schedule.exhausted:
            return
        else:
            schedule.switch()
