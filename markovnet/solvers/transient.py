"""Choosing a transient method. One with a proven bound is preferred whenever it is affordable."""

from __future__ import annotations

import dataclasses

import numpy as np

from markovnet.errors import LimitError, ToleranceError
from markovnet.solvers import poisson, rational, squaring, uniformisation
from markovnet.solvers.arithmetic import SUMMED, TINY
from markovnet.solvers.evolution import Evolution, joined
from markovnet.solvers.law import Goal, Law
from markovnet.solvers.stepping import Uniformised
from markovnet.solvers.uniformisation import Effort, uniformise

METHODS = ("auto", uniformisation.NAME, squaring.NAME, "krylov")
_AFFORDABLE = Effort(15.0, 30_000)  # rational Krylov's linear solves cost about as many products
_HOPEFUL = Effort(1.5, 1500)  # spent on a long horizon in the hope that the chain settles


def evolve(problem: Evolution, goal: Goal) -> Law:
    """The laws that meet `goal`, or else the best found."""
    count, size = len(problem.times), len(problem.start)
    if not problem.rates.nnz or not problem.times.any():
        values = np.tile(problem.kept(problem.start), (count, 1))
        return Law(values, np.full(count, SUMMED), np.zeros(count), "nothing moves")
    if goal.method == "krylov":
        return rational.march(problem, goal)
    if goal.method == squaring.NAME:
        if size > squaring.MAX_STATES:
            raise LimitError(f"squaring takes at most {squaring.MAX_STATES:,} states, not {size:,}; use method='auto'")
        return _square(problem, goal)

    step = Uniformised(problem.rates)
    steps = poisson.window(min(step.rate * float(problem.times[-1]), 1e300), TINY if goal.relative else 1e-12)[1]
    provable = goal.tol / (2 * step.rounding)
    if goal.method == uniformisation.NAME:
        allowed = goal.max_iter or max(2 * provable, 1e5)
        law = uniformise(problem, goal, step, allowed)
        if len(law.values) < count:
            raise ToleranceError(
                f"uniformisation needs about {steps:.3g} steps, but {allowed:.3g} is the most that max_iter "
                "and rounding allow; use method='auto'"
            )
        return law

    seconds = steps * step.cost
    squaring_seconds = squaring.cost(problem.rates, float(problem.times[-1])) if size <= squaring.MAX_STATES else np.inf
    affordable = seconds <= _AFFORDABLE.seconds or steps <= _AFFORDABLE.steps
    if steps <= max(provable, 1000) and affordable and seconds <= max(squaring_seconds, 0.05):
        return uniformise(problem, goal, step)
    if squaring_seconds <= (1e3 if goal.relative else 5.0):
        return _square(problem, goal)
    early = uniformise(problem, goal, step, provable, (_HOPEFUL, _AFFORDABLE))
    late = problem.at(problem.times[len(early.values) :])
    if not len(late.times):
        return early
    try:
        return joined([early, rational.march(late, goal)])
    except ToleranceError:
        if size <= squaring.MAX_STATES:
            return _square(problem, goal)
        if steps > provable:
            raise
    return uniformise(problem, goal, step)


def _square(problem: Evolution, goal: Goal) -> Law:
    longest = squaring.longest_time(problem.rates, max(goal.tol, 1e-13) / 4)
    late = problem.times[problem.times > longest]
    if not len(late):
        return squaring.square(problem)
    edge = dataclasses.replace(problem, times=np.array([longest]), observed=None, average=False)
    last = squaring.square(edge)
    settled = problem.settled(Law(last.values[0], last.relative[0], last.absolute[0], ""), goal)
    if settled is None:
        if late[-1] > 1e8 * longest:
            raise ToleranceError(
                f"rate x time is too large to bound at time {late[-1]:g}, and the chain has not settled"
            )
        return squaring.square(problem)
    values = np.tile(problem.kept(settled.values), (len(late), 1))
    relative, absolute = np.full(len(late), settled.relative + SUMMED), np.full(len(late), settled.absolute)
    if problem.average:
        head = squaring.square(problem.at(edge.times))
        values = (head.values * longest + values * (late - longest)[:, None]) / late[:, None]
        relative, absolute = relative + head.relative, absolute + head.absolute
    parts = [squaring.square(problem.at(problem.times[: -len(late)]))] if len(late) < len(problem.times) else []
    return joined([*parts, Law(values, relative, absolute, settled.method)])
