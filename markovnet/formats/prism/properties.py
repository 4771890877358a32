"""Properties answered on one chain, sharing solves where they can."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from markovnet.analysis.chain import Chain
from markovnet.analysis.measure import Measure, Value
from markovnet.analysis.quantities import Inside
from markovnet.analysis.refinement import Source, Task
from markovnet.analysis.window import Window
from markovnet.errors import ToleranceError, unknown
from markovnet.formats.prism.scope import BOOL, DOUBLE, Place, Scope
from markovnet.formats.prism.syntax import Text
from markovnet.rules.evaluate import Evaluator
from markovnet.rules.expr import Expr, lift, substitute
from markovnet.solvers.law import Goal

_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def declared(text: Text, scope: Scope) -> Iterator[tuple[str, Any]]:
    """Each property with its name or, without one, its text. Constants, formulas and labels go to `scope`."""
    for item in text.parse("properties").children:
        if item.data != "named":
            scope.declare(item, text)
            continue
        title, body = item.children
        yield (
            " ".join(text.content[body.meta.start_pos : body.meta.end_pos].split()) if title is None else title[1:-1],
            body,
        )


class Answerer:
    """`prepare` reads a property, so that slips show before any solve; calling what it returns does the work."""

    def __init__(
        self, scope: Scope, rewards: Mapping[str, tuple[Any, Any]], parameters: Mapping[Expr, Any], tol: float
    ) -> None:
        self._scope, self._rewards, self._tol = scope, rewards, tol
        self._values = {parameter: lift(value) for parameter, value in parameters.items()}
        self._steady: Callable[..., Any] = functools.cache(lambda source: Chain(source).stationary(tol=tol))
        self._at: Callable[..., Any] = functools.cache(lambda source, time: Chain(source).transient(time, tol=tol))

    def prepare(self, node: Any, text: Text) -> Callable[[Source], Measure | bool]:
        place = Place(text, {})
        test, body = node.children[-2:]
        if node.data == "steady":
            states = self._scope.of(body, place, BOOL)
            measure: Callable[[Source], Measure] = lambda source: self._steady(source).prob(states)  # noqa: E731
        else:
            measure = self._chance(body, place) if node.data == "chance" else self._reward(node, place)
        if not test.children:
            return measure
        order, threshold = _ORDER[test.children[0]], self._number(test.children[1], place, negative=True)

        def holds(source: Source) -> bool:
            value = measure(source)
            low, high = float(value) - value.error, float(value) + value.error
            if node.data != "reward":
                low, high = max(low, 0), min(high, 1)
            if order(low, threshold) != order(high, threshold):
                raise ToleranceError(
                    f"{text.name}, line {node.meta.line}: the value {value:.12g} is within its error, "
                    f"{value.error:.1g}, of the threshold; ask with =? instead"
                )
            return order(low, threshold)

        return holds

    def _number(self, node: Any, place: Place, negative: bool = False) -> float:
        expr = substitute(self._scope.of(node, place, DOUBLE), self._values)
        value = math.nan if expr.stateful else float(Evaluator({})(expr))
        if not math.isfinite(value) or (value < 0 and not negative):
            place.text.fail(node, "expected a finite constant" + ("" if negative else " of at least 0"))
        return value

    def _window(self, node: Any, place: Place) -> tuple[float, float]:
        if node is None:
            return 0.0, math.inf
        last = self._number(node.children[-1], place)
        if node.data == "window":
            if node.children[0] == "<" and last == 0:
                place.text.fail(node, "the window of time is empty")
            return (0.0, last) if "<" in node.children[0] else (last, math.inf)
        first = self._number(node.children[0], place)
        return (first, last) if first <= last else place.text.fail(node, "the window of time is empty")

    def _chance(self, node: Any, place: Place) -> Callable[[Source], Measure]:
        states = self._scope.of(node.children[-1], place, BOOL)
        if node.data == "next":
            return lambda source: _next(source, Inside(states))
        opens, closes = self._window(node.children[-2], place)
        if opens == closes and node.data != "until":
            return lambda source: self._at(source, opens).prob(states)
        hold = Inside(self._scope.of(node.children[0], place, BOOL) if node.data == "until" else lift(True))
        always, goal = node.data == "always", Goal(self._tol / 2)
        to = Inside(states, negated=always)
        task = Task(
            lambda finite: finite.leaf(Window)(finite, hold, to, opens, closes, goal),
            goal,
            may_escape=closes == math.inf,
            involves=[hold, to],
        )

        def probability(source: Source) -> Measure:
            value = source.refiner(task).measure(lambda leaf: leaf.probability(missed=always))
            if not value.bound <= 2 * self._tol:
                raise ToleranceError(
                    f"{place.text.name}, line {node.meta.line}: the error is {value.bound:.2g} at best"
                )
            return value.at_most_one().public()

        return probability

    def _reward(self, node: Any, place: Place) -> Callable[[Source], Measure]:
        which, _, body = node.children
        given, numbered = str(which or 1), {str(number): key for number, key in enumerate(self._rewards, 1)}
        key = given[1:-1] if given.startswith('"') else numbered.get(given, given)
        if key not in self._rewards:
            place.text.fail(node, str(unknown("rewards", key, self._rewards)))
        in_states, whole = self._rewards[key]
        if body.data == "long_run":
            return lambda source: self._steady(source).mean(whole)
        if body.data == "reaching":
            target = self._scope.of(body.children[0], place, BOOL)
            return lambda source: Chain(source).passage(target, tol=self._tol).accumulated(whole)
        time = self._number(body.children[-1], place)
        if body.data == "instant":
            return lambda source: self._at(source, time).mean(in_states)
        if "<" not in body.children[0]:
            place.text.fail(body, "a cumulative reward is written C<=t")
        return lambda source: self._at(source, time).accumulated(whole)


def _next(source: Source, states: Inside) -> Measure:
    """A self-loop counts as a step, and a state with no way out steps to itself."""
    finite = source.finite
    inside, loops = finite.evaluate(states), finite.loops()
    totals = finite.rates.sum(axis=1) + loops
    if finite.truncated and finite.start @ finite.overflow:  # type: ignore[attr-defined]
        raise ToleranceError("the first step can leave the truncation of an unbounded variable")
    chances = np.divide(finite.rates @ inside + loops * inside, totals, out=inside.copy(), where=totals > 0)
    value = float(finite.start @ chances)
    return Value(value, 1e-13 * value * (value != 1)).at_most_one().public()
