"""Results as rows, for JSON, CSV and pandas."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from markovnet.analysis.measure import Measure
from markovnet.analysis.stationary import Stationary
from markovnet.analysis.transient import Transient
from markovnet.display import Shown, Table, first_rows
from markovnet.errors import InputError
from markovnet.studies.sensitivity import Sensitivity
from markovnet.studies.sweep import Sweep


class Solved(Shown, dict[str, Any]):
    """Values by property name, each a `Measure` or a truth value, and the number of `states`. Made by `mn.solve`."""

    states: int
    nonlocal_share: float | None = None  # of the transitions, on the PETSc back end

    @property
    def _size(self) -> str:
        share = "" if self.nonlocal_share is None else f", with {self.nonlocal_share:.1%} of transitions between ranks"
        return f"{self.states:,} states{share}"

    def _table(self) -> Table:
        return first_rows(self._size, ("property", "value"), list(self.items()), len(self))


def plain(value: Any) -> Any:
    """A value that JSON can hold. It has no word for infinity or NaN, so those become strings."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else json.dumps(float(value))
    return value if value is None or isinstance(value, int | str) else str(value)


def _entry(value: Any) -> dict[str, Any]:
    measure = value if isinstance(value, Measure) else Measure(0)
    errors = {"error_bound": measure.error_bound, "error_estimate": measure.error_estimate, "proven": measure.proven}
    return {"value": value if isinstance(value, bool) else float(value), **errors}


def _with_error(name: str, value: Measure) -> dict[str, float]:
    return {name: float(value), f"{name}.error": value.error}


def rows(result: Any) -> list[dict[str, Any]]:
    if isinstance(result, Sweep):
        return [
            {name: result[name][k].item() for name in result.parameters}
            | {key: cell for name in result.measures for key, cell in _with_error(name, result[name][k]).items()}
            for k in range(len(result))
        ]
    if isinstance(result, Sensitivity):
        return [
            {
                "parameter": name,
                **_with_error("elasticity", elasticity),
                **_with_error("derivative", result.derivatives[name]),
            }
            for name, elasticity in result.elasticities.items()
        ]
    if isinstance(result, Stationary | Transient):
        found = []
        for state, chance in result.marginal().items():
            named = (
                {f"state.{name}": value for name, value in state.items()}
                if isinstance(state, Mapping)
                else {"state": state}
            )
            if isinstance(result, Stationary):
                found.append(named | _entry(chance))
            else:
                chances: Any = chance if result.times.ndim else [chance]
                found += [
                    {"time": float(t), **named, **_entry(p)} for t, p in zip(result.times.flat, chances, strict=True)
                ]
        return found
    if not isinstance(result, Mapping):
        raise InputError(f"expected a law, a sweep, a sensitivity or a dict of measures, not {type(result).__name__}")
    if any(np.ndim(value) for value in result.values()):
        return [
            {"name": name, "index": k, **_entry(v)}
            for name, vs in result.items()
            for k, v in enumerate(vs if np.ndim(vs) else [vs])
        ]
    return [{"name": name, **_entry(value)} for name, value in result.items()]


def content(result: Any) -> Any:
    if isinstance(result, Solved):
        spread = {} if result.nonlocal_share is None else {"nonlocal_share": result.nonlocal_share}
        return plain({"states": result.states, **spread, "results": {name: _entry(v) for name, v in result.items()}})
    return plain(rows(result))


def to_frame(result: Any) -> Any:
    """A pandas frame of a stationary or transient result, a sweep, a sensitivity, or any dict of measures.

    >>> mn.to_frame(mn.Chain.from_rates([[0, 1], [3, 0]]).stationary())[["state", "value"]].values.tolist()
    [[0.0, 0.75], [1.0, 0.25]]
    """
    try:
        import pandas
    except ImportError:
        raise InputError("frames need pandas: install markovnet with the extra [pandas]") from None
    return pandas.DataFrame(rows(result))
