"""Laws with no exact phase-type form, approximated at rising orders until the answer settles.

Fitted laws and fixed delays are refined separately, because only the error of the second has a known form.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NoReturn

import numpy as np

from markovnet.analysis.measure import Value
from markovnet.analysis.refinement import L, Refiner, Single, Source, Task, aligned, gap
from markovnet.analysis.truncation import Truncations
from markovnet.build.phases import clock_rules, expand
from markovnet.build.program import Program
from markovnet.distributions import Fixed, PhaseType, exact_form
from markovnet.distributions.fitting import improving_fits
from markovnet.errors import LimitError, ToleranceError, UnstableError

ERLANG_ORDERS = (4, 8, 16, 32, 64, 128, 256, 512)
FIT_DISTANCES = (1e-1, 2e-2, 3e-3, 4e-4, 5e-5, 6e-6, 8e-7, 1e-7)
_SHOWN_LEVEL = 3


@dataclass(frozen=True)
class Budget:
    max_states: int
    fit_states: int
    fit_tol: float
    compiled: bool | None
    source: Callable[..., Truncations] = Truncations  # or what another back end has in its place


class _Fits:
    """One law's fit at each level: within that level's distance, and always finer than the one before."""

    def __init__(self, law: Any) -> None:
        self._coming, self._chosen = improving_fits(law), list[PhaseType]()

    def at(self, level: int) -> PhaseType | None:
        while len(self._chosen) <= level:
            found = self._chosen[-1] if self._chosen and _distance(self._chosen[-1]) <= FIT_DISTANCES[-1] else None
            if found is None:
                for found in self._coming:
                    if _distance(found) <= FIT_DISTANCES[len(self._chosen)]:
                        break
                    if found.order >= 2 * max((fit.order for fit in self._chosen), default=math.inf) >= 32:
                        break  # a law with corners converges too slowly to meet the distances
            if found is None:
                return None
            self._chosen.append(found)
        return self._chosen[level]


def _distance(fit: PhaseType) -> float:
    return fit.distance or 0.0


def source_for(program: Program, budget: Budget) -> Source:
    laws = {id(law): law for clock in clock_rules(program) for law in (clock.law, clock.first)}
    exact = {key: exact_form(law) for key, law in laws.items()}
    known = {key: form for key, form in exact.items() if form is not None}
    if len(known) == len(laws):
        return budget.source(expand(program, lambda law: known[id(law)]), budget.max_states, budget.compiled)
    return Orders(program, known, [law for key, law in laws.items() if key not in known], budget)


class Orders:
    """The source whose chains are indexed by a level of fit and a level of Erlang order."""

    def __init__(self, program: Program, exact: dict[int, PhaseType], laws: list[Any], budget: Budget) -> None:
        self._program, self._exact, self._budget = program, exact, budget
        self._fixed = [law for law in laws if isinstance(law, Fixed)]
        self._fits = {id(law): _Fits(law) for law in laws if not isinstance(law, Fixed)}
        for level in range(_SHOWN_LEVEL, 0, -1):
            self._shown = (level if self._fits else 0, level if self._fixed else 0)
            try:
                self._base = self._truncations(*self._shown, budget.fit_states if level > 1 else budget.max_states)
                break
            except LimitError as error:
                if level == 1:
                    raise LimitError(f"even with its delays at the lowest useful order, {error}") from None
        self._base.max_states = budget.max_states  # this one has to be solved, however far a queue reaches
        self.finite = self._base.finite

    def _forms(self, level: int) -> dict[int, PhaseType]:
        forms = {key: fits.at(level) for key, fits in self._fits.items()}
        found = {key: form for key, form in forms.items() if form is not None}
        repeated = (
            level > _SHOWN_LEVEL and found and all(form is self._fits[key].at(level - 1) for key, form in found.items())
        )
        if len(found) < len(forms) or repeated:
            raise LimitError("a delay has no finer phase-type fit")
        return found

    def _truncations(self, fit_level: int, erlang_level: int, max_states: int) -> Truncations:
        order = ERLANG_ORDERS[erlang_level]
        forms = self._exact | self._forms(fit_level)
        forms |= {id(law): PhaseType.erlang(order, mean=law.length) for law in self._fixed}
        blur = max((law.length / order for law in self._fixed), default=0.0)
        program = expand(self._program, lambda law: forms[id(law)])
        limit = min(max_states, self._budget.max_states)
        return self._budget.source(program, limit, self._budget.compiled, blur=blur, fitted=True)

    def refiner(self, task: Task[L]) -> Refiner[L]:
        shown = self._base.refiner(task)
        # An unbounded queue that was solved whole is not refined past the number of phases that this allows.
        finer = (
            dataclasses.replace(task, solve=_too_many_phases)
            if self.finite.truncated and isinstance(shown, Single)
            else task
        )

        def at(fit_level: int, erlang_level: int) -> Refiner[L]:
            if (fit_level, erlang_level) == self._shown:
                return shown
            if fit_level <= self._shown[0] and erlang_level <= self._shown[1]:
                return self._truncations(fit_level, erlang_level, self._budget.max_states).refiner(task)
            return self._truncations(fit_level, erlang_level, self._budget.fit_states).refiner(finer)

        def over_erlang_orders(fit_level: int) -> Refiner[L]:
            if not self._fixed:
                return at(fit_level, 0)
            levels = functools.partial(at, fit_level)
            # Beside fitted laws the whole sequence is run once for each of their levels, so it stops sooner.
            return Rising(
                levels, len(ERLANG_ORDERS) - 2 * bool(self._fits), self._shown[1], _extrapolated, self._budget.fit_tol
            )

        if not self._fits:
            return over_erlang_orders(0)
        return Rising(over_erlang_orders, len(FIT_DISTANCES), self._shown[0], self._finest, self._budget.fit_tol)

    def _finest(self, values: Sequence[Value], level: int) -> tuple[Value, Any]:
        """The last value. Two can agree by chance, so earlier changes, scaled by the gain in fit since, count too."""
        levels = range(level + 1 - len(values), level + 1)
        distances = np.array([[_distance(fit) + 1e-300 for fit in self._forms(k).values()] for k in levels])
        live = distances[-2] > distances[-1]
        if not live.any():
            return values[-1], gap(values[-1], values[-2]) + 10 * distances[-1].max() * np.maximum(
                np.abs(values[-1].value), 1
            )
        distances = distances[:, live]
        between = np.sqrt(distances[-1] * distances[-2])
        changes = [
            gap(values[k], values[k - 1]) * min((between / distances[k - 1]).max(), 1) for k in range(1, len(values))
        ]
        slowest = (distances[-1] / distances[-2]).max()
        estimate = np.maximum(gap(values[-1], values[-2]), 2 * np.max(changes, axis=0))
        return values[-1], np.maximum(estimate * max(1, 2 * slowest / (1 - slowest)), 1.5 * _still_to_come(values))


def _still_to_come(values: Sequence[Value]) -> Any:
    """The rest of a geometric series through the last two changes. A measure can gain more slowly than its fits."""
    if len(values) < 3:
        return 0.0
    with np.errstate(all="ignore"):
        before, last = np.diff([value.value for value in values[-3:]], axis=0)
        ratio = np.clip(np.nan_to_num(last / before), 0, 0.75)
    return np.nan_to_num(np.abs(last), posinf=0) * ratio / (1 - ratio)


def _too_many_phases(finite: object) -> NoReturn:
    raise LimitError("the queue has too many phases for the matrix-geometric method")


def _extrapolated(values: Sequence[Value], level: int) -> tuple[Value, Any]:
    """Richardson's rule for an error in powers of 1 / order. The factor 3 covers a corner's 1 / sqrt(order)."""

    def through(points: Sequence[Value]) -> Value:
        table = list(points)
        for power in range(1, len(points)):
            table = [(b * 2.0**power - a) / (2.0**power - 1) for a, b in itertools.pairwise(table)]
        return table[0]

    last = values[-1]
    if not all(np.isfinite(value.value).all() for value in values):
        return last, 3 * gap(last, values[-2])
    best, before = through(values), through(values[:-1])
    floor = np.where(np.min([value.value for value in values], axis=0) >= 0, 0, -np.inf)
    return last.replace(value=np.maximum(best.value, floor), bound=best.bound), 3 * gap(best, before)


class Rising(Generic[L]):
    """Takes a measure at every level up to the shown one, and beyond while it has not settled and the budget lasts."""

    def __init__(
        self,
        make: Callable[[int], Refiner[L]],
        count: int,
        shown: int,
        combine: Callable[[Sequence[Value], int], tuple[Value, Any]],
        tol: float,
    ) -> None:
        self._make, self._combine = functools.cache(make), combine
        self._count, self._shown, self._tol = count, shown, tol

    @property
    def leaf(self) -> L:
        return self._make(self._shown).leaf

    def settled(self, of: Callable[[L], Value]) -> L:
        return self._make(self._shown).settled(of)

    def measure(self, of: Callable[[L], Value]) -> Value:
        values: list[Value] = []
        best, failure = None, None
        for level in range(self._count):
            try:
                values.append(self._make(level).measure(of))
            except (LimitError, ToleranceError, UnstableError) as error:
                failure = error
                if level < self._shown:  # too coarse to be like the model
                    values = []
                    continue
                if isinstance(error, UnstableError) or (best is None and len(values) < 2):
                    raise
                self._count = level if isinstance(error, LimitError) else self._count
                return best or self._estimated(values, level - 1)[0]
            if len(values) > 1 and level >= self._shown:
                value, settled = self._estimated(values, level)
                if best is None or np.sum(value.estimate) <= np.sum(best.estimate) or settled:
                    best = value
                if settled:
                    break
        if best is None and len(values) < 2:
            raise ToleranceError(f"the error of the phase-type fit needs two orders to be estimated, but {failure}")
        return best or self._estimated(values, self._count - 1)[0]

    def _estimated(self, values: list[Value], level: int) -> tuple[Value, bool]:
        value, estimate = self._combine(aligned(values[-4:]), level)
        size = np.abs(np.nan_to_num(value.value, posinf=0, neginf=0))
        reduce = np.sum if value.keys is not None else functools.partial(np.max, initial=0)
        # Refining further gains nothing once another source of error is much larger.
        settled = reduce(estimate - 20 * np.asarray(value.bound)) <= max(
            self._tol * reduce(size), reduce(value.estimate) / 4
        )
        return value.replace(estimate=value.estimate + estimate), bool(settled)
