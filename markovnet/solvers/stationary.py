"""The long-run law of any chain: classify the states, then solve."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from markovnet.solvers.absorption import entries, occupation
from markovnet.solvers.arithmetic import UNIT, compound
from markovnet.solvers.irreducible import solve_irreducible
from markovnet.solvers.law import Goal, Law
from markovnet.solvers.structure import closed_classes, reachable


def limit(rates: sparse.csr_array, start: np.ndarray, goal: Goal, guess: np.ndarray | None = None) -> Law:
    """The limit from the distribution `start`. An iteration begins at `guess`."""
    classes = closed_classes(rates)
    if not classes.any():
        return solve_irreducible(rates, goal, guess=guess)
    live = reachable(rates, start > 0) & (classes >= 0)
    numbers, first, sizes = np.unique(classes[live], return_index=True, return_counts=True)
    if len(numbers) == 1:
        weights = Law(np.ones(1), 0.0, 0.0, "")
    else:
        goal = goal.tightened(2)
        entered = entries(rates, classes < 0, start, occupation(rates, classes < 0, start, goal))
        rounding = UNIT * np.bincount(classes[entered.values > 0]).max(initial=0)
        totals = np.bincount(classes[live], entered.values[live])[numbers]
        weights = Law(totals, compound(entered.relative, rounding), entered.absolute, f"absorption by {entered.method}")

    members = np.flatnonzero(live)[np.argsort(classes[live], kind="stable")]
    grouped, ends = rates[members][:, members], np.cumsum(sizes)
    values = np.zeros(len(start))
    values[np.flatnonzero(live)[first]] = weights.values  # all there is to do for absorbing states
    relative, absolute, methods = 0.0, 0.0, [weights.method]
    for c in np.flatnonzero(sizes > 1):
        block = slice(ends[c] - sizes[c], ends[c])
        law = solve_irreducible(grouped[block, block], goal)
        values[members[block]] = weights.values[c] * law.values
        relative, absolute = max(relative, law.relative), absolute + weights.values[c] * law.absolute
        methods.append(law.method)
    method = "; ".join(dict.fromkeys(filter(None, methods))) or "one absorbing state"
    relative = float(compound(weights.relative, relative, UNIT))
    if not np.isfinite(relative):
        return Law(values, 0.0, 2.0, method)
    return Law(values, relative, (absolute + weights.absolute) * (1 + relative), method)
