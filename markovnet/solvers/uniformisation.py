"""Uniformisation: laws as Poisson mixtures of the steps of a discrete chain, for all times in one pass."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from markovnet.runtime import report
from markovnet.solvers import poisson
from markovnet.solvers.arithmetic import SUMMED, TINY, UNIT, compound
from markovnet.solvers.evolution import Evolution
from markovnet.solvers.law import Goal, Law
from markovnet.solvers.stepping import Uniformised
from markovnet.solvers.walk import STRIDE, Walk

NAME = "uniformisation"
_WORTH_DETECTING = 1000  # steps still to go, for a stationary solve to pay


class Effort(NamedTuple):
    """An amount of work that is used up only when both its seconds, by the cost model, and its steps are."""

    seconds: float
    steps: int


def uniformise(
    problem: Evolution,
    goal: Goal,
    chain: Uniformised,
    max_steps: float = math.inf,
    efforts: tuple[Effort, Effort] | None = None,
) -> Law:
    """The laws at as many of the first times as `max_steps` allows, or at all if the chain settles before.

    After the first of `efforts`, it goes on only while it is on course to finish or settle within the second.
    """
    with np.errstate(over="ignore"):
        means = np.minimum(chain.rate * problem.times, 1e300)
    size = len(problem.start)
    cheap = chain.cost * poisson.window(means[-1], TINY)[1] < 0.05
    omitted = TINY if goal.relative or cheap else max(goal.tol / 16, TINY)
    firsts = np.array([poisson.window(mean, omitted / 8)[0] for mean in means])
    weights = [poisson.weights(m, omitted, problem.average) for m in means[firsts <= max_steps]]
    horizon = max(w.end for w in weights) if len(weights) == len(means) else math.inf

    values = np.zeros((len(means), problem.width))
    walk = Walk(problem, chain, min(horizon, max_steps), 4 * omitted)
    settled, next_look, looked, change = None, STRIDE, 0, 2.0
    opening, closing = np.array([[w.first for w in weights], [w.end for w in weights]])
    while (begin := walk.done) < min(horizon, max_steps) and settled is None:
        live = np.flatnonzero((closing > begin) & (problem.average | (opening < begin + STRIDE)))
        kept = walk.advance(horizon - begin, record=problem.average or len(live) > 0)
        for k in live:
            end = min(walk.done, weights[k].end)
            if problem.average or weights[k].first < end:
                walk.add(values[k], np.einsum("k,kn->n", weights[k].between(begin, end), kept[: end - begin]))
        for late in range(len(weights), len(means)) if problem.average else ():
            walk.add(values[late], kept.sum(axis=0) / means[late])
        done = walk.done
        report(f"{NAME}: step {done:,} of {min(horizon, means[-1]):,.0f}")
        if done >= next_look and horizon - done > _WORTH_DETECTING and not cheap and not walk.coasts:
            change, before, next_look = walk.change, change, int(1.1 * done)
            decay, looked = math.log(before / change) / (done - looked), done
            if change < goal.tol and (horizon - done) * walk.region.cost > _WORTH_DETECTING * chain.cost:
                errors = compound(done * chain.rounding), walk.lost + done * size * 1e-280
                settled = problem.settled(Law(walk.region.spread(walk.law), *errors, NAME), goal)
            if settled is None and not goal.relative and horizon <= max_steps:
                walk.coast(0.95 * goal.tol - omitted - done * chain.rounding - horizon * UNIT / walk.shortest)
            if not walk.coasts and efforts and walk.spent >= efforts[0].seconds and done >= efforts[0].steps:
                left = max((efforts[1].seconds - walk.spent) / walk.region.cost, efforts[1].steps - done)
                left = min(left, max_steps - done)
                settling = decay > 0 and math.log(8 * change / (decay * goal.tol)) <= decay * left
                if left <= 0 or not (settling or horizon - done <= left):
                    break

    done, ends = walk.done, np.append(closing, [math.inf] * (len(means) - len(weights)))
    taken = np.minimum(ends, done)
    relative = compound(np.minimum(taken, walk.stepped) * chain.rounding + taken * UNIT / walk.shortest, 3 * SUMMED)
    relative[: len(weights)] += [w.rounding for w in weights]
    absolute = (omitted + walk.lost + walk.coasting_error(taken) + taken * size * 1e-280) * (means > 0)
    if settled is None:
        complete = np.logical_and.accumulate(ends <= done)
        return Law(values[complete], relative[complete], absolute[complete], NAME)
    rest = np.array([w.beyond(done) for w in weights] + [1.0] * (len(means) - len(weights)))
    if problem.average:
        rest[len(weights) :] -= done / means[len(weights) :]
    for row, share in zip(values, rest, strict=True):
        row += share * problem.kept(settled.values)
    method = f"{NAME} with {settled.method} at step {done:,}"
    return Law(values, relative + settled.relative * (rest > 0), absolute + settled.absolute * rest, method)
