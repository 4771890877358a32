"""The successive laws of a uniformised chain, at the least cost that keeps their error within a budget."""

from __future__ import annotations

import math

import numpy as np

from markovnet.solvers.arithmetic import SUMMED, TINY
from markovnet.solvers.coasting import Coast
from markovnet.solvers.evolution import Evolution
from markovnet.solvers.stepping import Region, Uniformised

STRIDE, _BUFFERED = 64, 1_000_000  # the most steps, and numbers, in one batch
_WORTH_A_REGION = 500, 5000  # steps and states


class Walk:
    """A walk of `done` steps so far. Its region grows so that no more than `leak` is lost in `steps` steps."""

    def __init__(self, problem: Evolution, chain: Uniformised, steps: float, leak: float) -> None:
        self._problem, self._chain, self._steps, self._leak = problem, chain, steps, leak
        self.done, self.spent, self.shortest = 0, 0.0, STRIDE
        self.stepped = 0  # the rest were coasted
        self._coast: Coast | None = None
        confined = steps >= _WORTH_A_REGION[0] and len(problem.start) >= _WORTH_A_REGION[1]
        self._enter((problem.start > 0) | (not confined), problem.start, 0.0)

    def _enter(self, inside: np.ndarray, law: np.ndarray, lost: float) -> None:
        self.region = Region(self._chain, inside, self._steps - self.done)
        members, observed = self.region.members, self._problem.observed
        self._observed = None if observed is None else observed[:, members]
        self.stride = min(max(_BUFFERED // len(members), 1), STRIDE)
        self.shortest = min(self.shortest, self.stride)
        self._buffer, self.law = np.empty((self.stride + 1, len(members) + 1)), np.append(law[members], lost)

    def advance(self, most: float, record: bool) -> np.ndarray:
        """Take some steps. If `record`, return what is kept of the law before each, on the region's members."""
        count, laws = self._coasted(self._coast, most, record) if self._coast else self._stepped(most, record)
        self.done += count
        if not record or self._observed is None:
            return laws[: count * record, :-1]
        return np.column_stack([(laws[:count, :-1] * row).sum(axis=1) for row in self._observed])

    def _stepped(self, most: float, record: bool) -> tuple[int, np.ndarray]:
        while True:
            count = int(min(most, self.stride if record else STRIDE))
            laws = self._buffer[: count + 1 if record else 2]
            laws[0] = self.law
            self.region.run(laws, count)
            self.spent += count * self.region.cost
            last = laws[count % len(laws)]
            if last[-1] <= self._leak * min((self.done + count) / self._steps, 1):
                break
            # Making a region costs about a hundred steps, so a long walk can afford to grow in small ones.
            inside = self.region.widened(np.maximum(last, self.law), 1 + min(1, 40 / math.sqrt(self._steps)))
            self._enter(inside, self.region.spread(self.law), self.law[-1])
        self._before = laws[(count - 1) % len(laws)]
        self.law = np.where(last < 1e-280, 0, last)  # subnormal numbers are slow on many processors
        self.stepped += count
        return count, laws

    def _coasted(self, coast: Coast, most: float, record: bool) -> tuple[int, np.ndarray]:
        count = int(min(most, self.stride if record else STRIDE))
        return count, coast.after(self.done - self.stepped + np.arange(count * record))

    def coast(self, budget: float) -> None:
        """Stop taking steps, if the rest can be foretold within the L1 error `budget` and about as well as taken."""
        coast, left = Coast(self.region, self.law, self._chain.rounding), self._steps - self.done
        last = coast.after(np.array([left]))[0]
        settled = coast.residual <= max(self._chain.rounding, self._leak / left)
        if settled and coast.error * left + SUMMED + last[-1] <= budget and last[-1] <= 2 * self._leak:
            self._coast, self.law = coast, last

    @property
    def coasts(self) -> bool:
        return self._coast is not None

    def coasting_error(self, steps: np.ndarray) -> np.ndarray | float:
        if self._coast is None:
            return 0.0
        return np.where(steps > self.stepped, (steps - self.stepped) * self._coast.error + SUMMED, 0) * (1 + 1e-3)

    def add(self, row: np.ndarray, kept: np.ndarray) -> None:
        row[self.region.members if self._observed is None else slice(None)] += kept

    @property
    def change(self) -> float:
        return max(float(np.abs(self.law - self._before).sum()), TINY)

    @property
    def lost(self) -> float:
        return float(self.law[-1]) * (1 + 1e-3)  # the margin covers its own rounding
