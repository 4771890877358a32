"""The time until a set of states is first reached, as the user sees it."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from markovnet.analysis.finite import Finite
from markovnet.analysis.hitting import Continued, Hitting
from markovnet.analysis.measure import Measure, Value, stacked
from markovnet.analysis.options import numbers_from, shortfall
from markovnet.analysis.quantities import Amount, Firing, Inside, Quantity, inside
from markovnet.analysis.refinement import Refiner, Source, Task
from markovnet.display import Shown, Table
from markovnet.errors import InputError
from markovnet.solvers.arithmetic import FLOOR
from markovnet.solvers.law import Goal

_HIGHEST_MOMENT = 20


class Passage(Shown):
    """The time to reach a target. Made by `Chain.passage`; each measure is computed when it is first asked for.

    The time is 0 from a start inside the target, and infinite if the target is missed. So the mean is infinite
    whenever a miss is possible, and the CDF rises to `probability`, not to 1.

    >>> first = mn.Chain.from_rates([[0, 1, 3], [0, 0, 0], [0, 0, 0]]).passage(to=[1])
    >>> round(first.probability, 9), first.mean, round(first.mean_given_reached, 9)
    (0.25, inf, 0.25)
    >>> first.cdf([0.1, 10]).round(4), round(first.quantile(0.125), 6)
    (array([0.0824, 0.25  ]), 0.173287)
    """

    def __init__(
        self,
        source: Source,
        to: Inside,
        avoid: Inside | None,
        goal: Goal,
        strict: bool,
        after: str | None = None,
        without: Sequence[str] = (),
    ) -> None:
        self._source, self._goal, self._strict = source, goal, strict
        self._to, self._avoid, self._after = to, avoid, after
        involved = [to] if avoid is None else [to, avoid]

        def solve(horizon: float, finite: Finite) -> Hitting:
            if after is None and not without:
                return finite.leaf(Hitting)(finite, to, avoid, goal, strict, horizon)
            return finite.leaf(Continued)(finite, after, without, to, avoid, goal, strict, horizon)

        @functools.lru_cache(maxsize=4)
        def refiner(horizon: float) -> Refiner[Hitting]:
            escapes = after is None and horizon == math.inf
            return source.refiner(
                Task(functools.partial(solve, horizon), goal, strict, after is not None, escapes, involved)
            )

        self._until = refiner
        for states in involved:  # so that a slip shows now, and not with the first measure
            source.finite.mask(states)

    @cached_property
    def _refiner(self) -> Refiner[Hitting]:
        return self._until(math.inf)

    def _checked(self, subject: str, value: Value, size: Any = None) -> Value:
        """Holds `value` to the tolerance, relative to `size` or to itself."""
        size = np.abs(value.value) if size is None else size
        worst = float(np.max(np.where(np.isfinite(size), value.bound, 0) / (np.nan_to_num(size) + FLOOR), initial=0))
        if self._strict and not worst <= self._goal.tol:
            raise shortfall(subject, worst, self._goal, self._refiner.leaf.method, value.public())
        return value

    def _measure(self, subject: str, of: Callable[[Hitting], Value]) -> Any:
        return self._refiner.measure(lambda leaf: self._checked(subject, of(leaf))).public()

    @cached_property
    def probability(self) -> Measure:
        """The probability of ever reaching the target, before the set to avoid."""
        return self._chance(None)

    def _chance(self, states: Inside | None) -> Measure:
        size = None if self._goal.relative else 1.0
        value = self._refiner.measure(lambda leaf: self._checked("the probability", leaf.probability(states), size))
        return value.at_most_one().public()

    def prob(self, states: Any) -> Measure:
        """The probability that the target is reached, and first entered in one of `states`."""
        return self._chance(inside(states))

    @cached_property
    def mean(self) -> Measure:
        return self.moment(1)

    @cached_property
    def mean_given_reached(self) -> Measure:
        """NaN if the target cannot be reached."""
        return self.moment(1, given_reached=True)

    def moment(self, order: int, *, given_reached: bool = False) -> Measure:
        """The mean of the time to the power `order`, from 1 to 20."""
        if not isinstance(order, numbers.Integral) or not 1 <= order <= _HIGHEST_MOMENT:
            raise InputError(f"the order of a moment is a whole number from 1 to {_HIGHEST_MOMENT}, not {order!r}")
        return self._measure("the passage time", lambda leaf: leaf.moment(order, given_reached))

    def _total(self, quantity: Quantity) -> Measure:
        return self._refiner.measure(lambda leaf: self._checked("the reward", *leaf.accumulated(quantity))).public()

    def accumulated(self, amount: Any) -> Measure:
        """The expected reward until the target, lumps on firings included; infinite if it may be missed."""
        return self._total(Amount(amount))

    def firings(self, rule: str) -> Measure:
        """The expected number of firings until the target; infinite if it may be missed."""
        return self._total(Firing(rule))

    def _refiner_for(self, times: np.ndarray) -> Refiner[Hitting]:
        return self._until(float(times.max(initial=0))) if self._source.finite.truncated else self._refiner

    def _curve(self, kind: str, times: Any) -> Any:
        checked = numbers_from(times, "times")
        value = self._refiner_for(checked).measure(lambda leaf: leaf.curve(kind, checked))
        return (value if kind == "pdf" else value.at_most_one()).public()

    def cdf(self, times: Any) -> Any:
        """The probability of having reached the target by each time."""
        return self._curve("cdf", times)

    def sf(self, times: Any) -> Any:
        """The probability of not having reached it, summed directly so that a small one keeps its digits."""
        return self._curve("sf", times)

    def pdf(self, times: Any) -> Any:
        """The density at each time."""
        return self._curve("pdf", times)

    def quantile(self, levels: Any) -> Any:
        """The first time at which the CDF reaches each level; infinite if it never does."""
        checked = numbers_from(levels, "levels", high=1)

        def quantiles(leaf: Hitting) -> Value:
            return stacked([leaf.quantile(q) for q in checked.ravel()]).map(lambda part: part.reshape(checked.shape))

        return self._measure("the quantile", quantiles)

    @property
    def error_bound(self) -> float:
        """The larger of the error of `probability` and the relative error of `mean_given_reached`."""
        mean = self.mean_given_reached
        return max(self.probability.error_bound, mean.error_bound / float(mean) if mean > 0 else 0.0)

    @property
    def method(self) -> str:
        return self._refiner.leaf.method

    def _table(self) -> Table:
        rows = [(name, getattr(self, name)) for name in ("probability", "mean", "mean_given_reached")]
        return Table(f"passage by {self.method}", (), rows)

    def __repr__(self) -> str:
        return f"<passage with probability {self.probability:.9g} and mean {self.mean:.9g}, by {self.method}>"
