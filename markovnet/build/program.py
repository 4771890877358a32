"""A model with its parameters bound: what exploration runs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from markovnet.errors import InputError, unknown
from markovnet.rules.evaluate import EXACT_INTEGERS, Evaluator
from markovnet.rules.expr import BOOL, Expr, as_kind, lift
from markovnet.rules.model import Definition
from markovnet.rules.rule import Rule
from markovnet.rules.variables import Array


@dataclass(frozen=True, eq=False)
class Program:
    """Rules with exponential rates over variables with numeric limits, infinite where there is none."""

    definition: Definition
    parameters: Mapping[Expr, Any]
    limits: Mapping[Expr, tuple[float, float]]
    start: Mapping[Expr, int]
    rules: tuple[Rule, ...]

    @property
    def unbounded(self) -> list[Expr]:
        return [variable for variable, (low, high) in self.limits.items() if math.isinf(high - low)]

    def named_rules(self, name: str) -> list[Rule]:
        rules = [rule for rule in self.rules if rule.name == name and rule.fires]
        if not rules:
            raise unknown("rule", name, dict.fromkeys(rule.name for rule in self.definition.rules))
        return rules

    def stored(self, state: Any) -> dict[Expr, int]:
        """The stored values of a state, or part of one, that the user gave by variables or by their names."""
        if not isinstance(state, Mapping):
            raise InputError(f"a state is a dict from variables to values, not {state!r}")
        values: dict[Expr, int] = {}
        for key, given in state.items():
            if isinstance(key, str):
                if key not in self.definition.named:
                    raise unknown("variable", key, self.definition.named)
                key = self.definition.named[key]
            if isinstance(key, Array):
                if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(key):
                    raise InputError(f"array {key.name!r} needs {len(key)} values")
                values |= self.stored(dict(zip(key, given, strict=True)))
            elif isinstance(key, Expr) and key in self.limits:
                values[key] = _value_within(key, as_kind(given, key.kind), self.limits[key], self.parameters)
            else:
                raise InputError(f"{key!r} is not a variable of this model")
        return values


def bind(definition: Definition, given: Mapping[str, Any], start: Mapping[Any, Any] | None = None) -> Program:
    if not definition.variables:
        raise InputError("the model has no variables")
    parameters = _parameters(definition, given)
    _check_rewards(definition)
    limits = {variable: _limits(variable, parameters) for variable in definition.variables}
    first: dict[Expr, int] = {}
    program = Program(definition, parameters, limits, first, tuple(definition.rules))
    moved = program.stored(start or {})
    for variable, limit in limits.items():
        declared = variable.value.start
        first[variable] = moved[variable] if variable in moved else _value_within(variable, declared, limit, parameters)
    return program


def _parameters(definition: Definition, given: Mapping[str, Any]) -> dict[Expr, Any]:
    for name in given:
        if name not in definition.parameters:
            raise unknown("parameter", name, definition.parameters)
    values = {}
    for name, node in definition.parameters.items():
        value = given.get(name, node.value.default)
        if value is None:
            raise InputError(f"parameter {name!r} has no default, so build() needs a value for it")
        try:
            constant = lift(value)
        except InputError:
            constant = node
        if constant.op != "constant" or constant.kind != node.kind:
            wanted = "True or False" if node.kind == BOOL else "a number"
            raise InputError(f"parameter {name!r} must be {wanted}, not {value!r}")
        if node.value.counts and not (constant.value >= 0 and float(constant.value).is_integer()):
            raise InputError(f"parameter {name!r} must be a whole number from 0, not {constant.value}")
        values[node] = constant.value
    return values


def _check_rewards(definition: Definition) -> None:
    names: Sequence[str] = [rule.name for rule in definition.rules]
    for name, reward in definition.rewards.items():
        for rule in reward.on:
            if rule not in names:
                raise InputError(f"reward {name!r}: {unknown('rule', rule, names)}")


def _limits(variable: Expr, parameters: Mapping[Expr, Any]) -> tuple[float, float]:
    declared, evaluate = variable.value, Evaluator(parameters)
    low = -math.inf if declared.low is None else float(evaluate(declared.low))
    high = math.inf if declared.high is None else float(evaluate(declared.high))
    for limit, absent in ((low, -math.inf), (high, math.inf)):
        if limit != absent and not _is_whole(limit):
            raise InputError(f"variable {declared.name!r}: the limit {limit:g} is not a whole number below 2**52")
    if low > high:
        raise InputError(f"variable {declared.name!r} has the empty range {low:.0f}..{high:.0f}")
    return low, high


def _is_whole(value: float) -> bool:
    return value.is_integer() and abs(value) < EXACT_INTEGERS / 2


def _value_within(variable: Expr, expr: Expr, limits: tuple[float, float], parameters: Mapping[Expr, Any]) -> int:
    value = float(Evaluator(parameters)(expr))
    if not (_is_whole(value) and limits[0] <= value <= limits[1]):
        raise InputError(f"variable {variable.value.name!r} cannot be {value:g}: {range_text(*limits)}")
    return int(value)


def range_text(low: float, high: float) -> str:
    return f"its range is the whole numbers {low:.0f}..{high:.0f}"
