"""Sets and amounts on the states of one rank."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovnet.analysis.explored import Explored, expression
from markovnet.analysis.measure import Value, weighted_sum
from markovnet.analysis.quantities import Amount, Inside, Quantity
from markovnet.analysis.refinement import aligned
from markovnet.build.program import Program
from markovnet.distributed import world
from markovnet.distributed.partition import Partition
from markovnet.solvers.law import Law

MAX_KEYS = 100_000


class _Own(Explored):
    """Just enough of an explored chain to evaluate on."""

    def __init__(self, program: Program, partition: Partition) -> None:
        self.program, self.layout, self.packed = program, partition.layout, partition.states
        self.size = len(self.packed)


class Share:
    """Its methods return this rank's entries, and raise on all ranks or on none."""

    def __init__(self, program: Program, partition: Partition) -> None:
        self._own = _Own(program, partition)
        self.key = self._own.key
        self.start = (partition.states == partition.layout.pack(program.start)).all(axis=1) * 1.0

    def evaluate(self, quantity: Quantity) -> np.ndarray:
        own, expr = self._own, expression(self._own.program, quantity)
        if expr is None and not (isinstance(quantity, Amount | Inside) and callable(quantity.what)):
            raise world.refusal("lists, masks or vectors of states, nor frequencies of functions; give an expression")
        with world.agreeing():
            values = np.empty(0) if not own.size else own.evaluate(quantity) if expr is None else own.values(expr)
        return values

    def mask(self, states: Inside) -> np.ndarray:
        return self.evaluate(states) > 0

    def groups(self, by: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        """The keys of all the ranks, and the position of each own state's key among them."""
        with world.agreeing():
            keys, positions = self._own.groups(by) if self._own.size else (None, np.empty(0, int))
            if keys is not None and len(keys) > MAX_KEYS:
                raise world.refusal(f"marginals of more than {MAX_KEYS:,} values")
        each = {rank: own for rank, own in enumerate(world.COMM.allgather(keys)) if own is not None}
        numbered = aligned([Value(np.arange(1, len(own) + 1), keys=own) for own in each.values()])
        merged = dict(zip(each, numbered, strict=True)).get(world.RANK, numbered[0])
        assert merged.keys is not None
        found = np.flatnonzero(merged.value)
        return merged.keys, found[np.argsort(merged.value[found])][positions]

    def state(self, position: Any) -> Any:
        raise world.refusal("positions of states")


def expectation(law: Law, weights: np.ndarray) -> Value:
    own = weighted_sum(Law(np.append(law.values, 0), law.relative, 0.0, ""), np.append(weights, 0))
    value, bound = world.totals([own.value, own.bound])
    return Value(value, bound + law.absolute * world.largest(np.abs(weights)))
