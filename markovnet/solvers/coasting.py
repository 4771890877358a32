"""Later steps of a walk that has settled into a quasi-stationary law, without taking them.

Let a step multiply the law on the moving states by 1 - decay, up to an L1 residual e, and add `inflow` to the
absorbing ones. Doing just that j times is wrong by at most j e, because a step never enlarges an L1 difference.
"""

from __future__ import annotations

import numpy as np

from markovnet.solvers.arithmetic import SUMMED, UNIT
from markovnet.solvers.stepping import Region


class Coast:
    """`residual` is what was measured. `error` bounds what each step adds, rounding included."""

    def __init__(self, region: Region, law: np.ndarray, rounding: float) -> None:
        pair = np.array([np.where(region.absorbing, 0, law)] * 2)
        region.run(pair, 1)
        self._moving, self._absorbed, self._inflow = pair[0], law * region.absorbing, pair[1] * region.absorbing
        mass = self._moving.sum()
        self._decay = float(np.clip(self._inflow.sum() / mass, 1e-300, 0.5)) if mass else 0.5
        change = (pair[1] - self._inflow) - self._moving
        self.residual = float(np.abs(change + self._decay * self._moving).sum()) * (1 + SUMMED)
        self.error = self.residual + (rounding + 2 * UNIT) * mass

    def after(self, steps: np.ndarray) -> np.ndarray:
        """One law for each number of steps, each with an L1 rounding error under SUMMED."""
        exponents = steps[:, None] * np.log1p(-self._decay)
        return self._absorbed + np.exp(exponents) * self._moving - np.expm1(exponents) / self._decay * self._inflow
