"""markovnet, Storm and SciPy side by side. Needs `pip install stormpy`, and about half an hour."""

from __future__ import annotations

import argparse
import json
import math
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from harness import measured
from instances import PUBLIC, Instance, exported, located

Run = dict[str, Any]
_ROUTES = str(Path(__file__).with_name("routes.py"))
AGREEMENT = 1e-4  # relative; Storm's fast settings stop when steps change by 1e-6, which is no bound


def compare(instance: Instance, seconds: float, repeats: int) -> dict[str, Run]:
    def run(route: str, cap: float = seconds, **env: str) -> Run:
        return measured(_ROUTES, route, json.dumps(instance), seconds=cap, env=env)

    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "MARKOVNET_CACHE_DIR": empty}
        runs = {"cold": run("markovnet", **caches), "one thread": run("markovnet", MARKOVNET_THREADS="1", **caches)}
        ours = [run("markovnet", **caches)]
        if "failure" in ours[0]:
            sys.exit(f"markovnet failed on {instance.model}: {ours[0]['failure']}")
        trials = {"fast": checked(run("fast"), ours[0])}
        if instance.until is None:  # a setting slower than the first is of no interest
            trials["gauss-seidel"] = checked(run("gauss-seidel", trials["fast"].get("process", seconds)), ours[0])
        trials["sound"] = checked(run("sound"), ours[0])
        setting = min(trials, key=lambda name: total(trials[name]))
        theirs = [trials[setting]]
        for _ in range(repeats - 1):
            ours.append(run("markovnet", **caches))
            theirs += [] if "failure" in theirs[0] else [checked(run(setting), ours[0])]
    runs |= {"ours": median(ours), "storm": median(theirs) | {"setting": setting}, "sound": trials["sound"]}
    return runs | {"scipy": run("scipy", seconds / 3)}


def checked(run: Run, ours: Run) -> Run:
    if "failure" in run:
        return run
    difference = abs(run["value"] / ours["value"] - 1)
    return run | {"difference": difference} if difference <= AGREEMENT else {"failure": f"answers {run['value']:.6g}"}


def median(runs: list[Run]) -> Run:
    failed = [run for run in runs if "failure" in run]
    return failed[0] if failed else {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def total(run: Run) -> float:
    return math.inf if "failure" in run else run.get("build", 0) + run["solve"]


def _shown(run: Run) -> str:
    return run.get("failure") or f"{total(run):.1f}"


def _table(head: list[str], rows: list[list[str]]) -> None:
    print("\n".join("| " + " | ".join(row) + " |" for row in [head, ["---"] * len(head), *rows]), end="\n\n")


def report(results: dict[str, dict[str, Run]]) -> None:
    rows, ratios = [], {}
    for name, runs in results.items():
        ours, storm = runs["ours"], runs["storm"]
        row = [name, f"{ours['states']:,.0f}", f"{ours['build']:.2f} + {ours['solve']:.2f}"]
        if "failure" in storm:
            rows.append([*row, storm["failure"], "", "", "", f"{ours['megabytes']:,.0f}", ""])
            continue
        ratios[name] = storm["build"] / ours["build"], total(storm) / total(ours), storm["process"] / ours["process"]
        row.append(
            f"{storm['build']:.2f} + {storm['solve']:.2f}" + f" ({storm['setting']})" * (storm["setting"] != "fast")
        )
        memory = f"{ours['megabytes']:,.0f} / {storm['megabytes']:,.0f}"
        rows.append([*row, *(f"{ratio:.1f}×" for ratio in ratios[name]), memory, f"{storm['difference']:.0e}"])
    head = ["Instance", "States", "markovnet", "Storm's fastest", "Build", "Build + solve", "Whole process"]
    _table([*head, "Peak MB, ours / Storm's", "Answers differ by"], rows)
    others = {"ours": "markovnet", "one thread": "One thread", "cold": "Cold cache", "sound": "Storm, sound"}
    others["scipy"] = "SciPy, solve only"
    _table(
        ["Instance", *others.values()], [[name, *(_shown(runs[k]) for k in others)] for name, runs in results.items()]
    )
    if ratios:
        print(f"Geometric mean of the build ratios: {statistics.geometric_mean(r[0] for r in ratios.values()):.1f}")
    if stationary := [r[1] for name, r in ratios.items() if name not in PUBLIC or PUBLIC[name].until is None]:
        print(f"Of build + stationary solve: {statistics.geometric_mean(stationary):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the CTMC models of the Quantitative Verification Benchmark Set")
    parser.add_argument("--seconds", type=float, default=60, help="allowed to each run; SciPy gets a third")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="run the instances whose name contains this")
    options, results = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        instances = {name: located(instance, options.folder) for name, instance in PUBLIC.items()}
        for name, instance in (instances | exported(Path(folder))).items():
            if options.only in name:
                results[name] = compare(instance, options.seconds, options.repeats)
                print(name, json.dumps(results[name]), file=sys.stderr, flush=True)
    report(results)


if __name__ == "__main__":
    main()
