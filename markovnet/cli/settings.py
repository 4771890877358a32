"""The values given by --set, --const and --sweep."""

from __future__ import annotations

import copy
import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from markovnet.errors import InputError


def assignments(option: str, texts: Iterable[str]) -> dict[str, str]:
    """Each text is NAME=VALUE, or several of them with commas between."""
    found: dict[str, str] = {}
    for pair in (pair for text in texts for pair in re.split(r",(?=[^,=]*=)", text) if pair.strip()):
        name, equals, value = map(str.strip, pair.partition("="))
        if not (name and equals) or name in found:
            raise InputError(f"{option} takes each name once, as in N=16,T=100, but has {pair!r}")
        found[name] = value.rstrip(", ")
    return found


def value_of(text: str) -> Any:
    """A number, JSON, or else the text itself."""
    for read in (int, float, json.loads):
        try:
            return read(text)
        except (ValueError, RecursionError):
            pass
    return text.strip()


def grid_of(texts: Iterable[str], fixed: Mapping[str, Any]) -> dict[str, list[Any]]:
    grid = {name: _axis(name, text) for name, text in assignments("--sweep", texts).items()}
    for name in grid.keys() & fixed.keys():
        raise InputError(f"{name!r} is both set and swept")
    return grid


def _axis(name: str, text: str) -> list[Any]:
    from markovnet.studies.sweep import MAX_POINTS

    if ":" not in text:
        return [*map(value_of, text.split(","))]
    parts = [*map(value_of, text.split(":"))]
    geometric = parts[3:] == ["log"]
    numbers = len(parts) == 3 + geometric and all(
        type(part) in (int, float) and abs(part) < 1e300 for part in parts[:3]
    )
    if (
        not numbers
        or type(parts[2]) is not int
        or not 1 <= parts[2] <= MAX_POINTS
        or (geometric and min(parts[:2]) <= 0)
    ):
        raise InputError(
            f"--sweep {name} takes 1,2,5 or FIRST:LAST:COUNT, with :log after it for positive values on a log scale, "
            f"and at most {MAX_POINTS:,} points; not {text!r}"
        )
    spaced: Any = np.geomspace if geometric else np.linspace
    values = [float(f"{v:.15g}") for v in spaced(float(parts[0]), float(parts[1]), parts[2])]
    return [*map(int, values)] if all(v == math.floor(v) and abs(v) < 2**53 for v in values) else values


def changed(parameters: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with new values at keys such as `channels[0].life.mean`."""
    result = copy.deepcopy(dict(parameters))
    for key, value in changes.items():
        steps = [int(step) if step.isdecimal() else step for step in re.split(r"[.\[]", key.replace("]", ""))]
        place: Any = result
        for depth, step in enumerate(steps, 1):
            listed = isinstance(place, list) and isinstance(step, int) and step < len(place)
            if not listed and not (isinstance(place, dict) and isinstance(step, str)):
                raise InputError(f"parameter {key!r} cannot be set: there is no place {step!r} in it")
            if depth == len(steps):
                place[step] = value
            else:
                place = place[step] if listed else place.setdefault(step, {})
    return result
