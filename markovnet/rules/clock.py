"""Clocks: the timers behind rules with a delay."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from markovnet.errors import InputError, unknown
from markovnet.rules.expr import Expr, number
from markovnet.rules.printing import plain_name

POLICIES = ("restart", "resume")


@dataclass(frozen=True, eq=False)
class Clock:
    """Runs while any of its rules is enabled. `first` is the law of its first run, which may start part-way.

    Without `copies` it is one timer, and without `speed` it keeps to real time.
    """

    name: str
    law: Any
    first: Any
    resumes: bool
    age: float
    speed: Expr | None = None
    copies: Expr | None = None

    def __repr__(self) -> str:
        from markovnet.distributions.laws import name_of

        facts = [name_of(self.law), "resumes" if self.resumes else "restarts"]
        facts += [f"from age {self.age:g}"] if self.age else []
        facts += [
            f"{word} {part}" for word, part in (("speed", self.speed), ("copies", self.copies)) if part is not None
        ]
        return f"{plain_name(self.name)} ({', '.join(facts)})"


def make_clock(name: str, law: Any, policy: str, age: float, speed: Any = None, copies: Any = None) -> Clock:
    from markovnet.distributions import residual, usable

    if policy not in POLICIES:
        raise unknown("policy", policy, POLICIES)
    if age and copies is not None:
        raise InputError("a clock with copies cannot start at an age")
    law, (speed, copies) = usable(law), (None if part is None else number(part) for part in (speed, copies))
    return Clock(name, law, residual(law, age), policy == "resume", age, speed, copies)
