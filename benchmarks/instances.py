"""The instances of the comparison with Storm, as PRISM files."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple


class Instance(NamedTuple):
    model: str
    properties: str
    query: str
    constants: dict[str, int]
    until: float | None = None  # the horizon of a transient query


def _public(model: str, query: str, until: float | None = None, **constants: int) -> Instance:
    return Instance(f"{model}.prism", f"{model.split('.')[0]}.props", query, constants, until)


PUBLIC = {
    "kanban t=4": _public("kanban", "throughput", t=4),
    "kanban t=5": _public("kanban", "throughput", t=5),
    "fms n=6": _public("fms", "productivity", n=6),
    "polling 15": _public("polling.15", "s1", T=16),
    "cluster N=128": _public("cluster", "premium_steady", N=128, T=100, t=20),
    "tandem c=255": _public("tandem", "customers", c=255, T=1000, t=2),
    "tandem c=1023": _public("tandem", "customers", c=1023, T=1000, t=2),
    "cluster N=64, T=2000": _public("cluster", "qos1", 2000, N=64, T=2000, t=20),
    "cluster N=128, T=100": _public("cluster", "qos1", 100, N=128, T=100, t=20),
}
LARGEST = _public("kanban", "throughput", t=6)
_NETWORK = {
    "arrival_rate": 1,
    "service_rates": [2, 1.8, 1.5, 1.6],
    "routing": [
        [0, 0.7, 0.3, 0, 0],
        [0.1, 0, 0.6, 0.3, 0],
        [0.2, 0.1, 0, 0.4, 0.3],
        [0.3, 0.1, 0, 0, 0.6],
        [0.8, 0.1, 0.1, 0, 0],
    ],
    "servers": [
        {"units": 2, "failure": 0.3, "repair": 1},
        {"units": 2, "failure": 0.2, "repair": 0.5, "standby": "loaded"},
        {"units": 1, "failure": 0.1, "repair": 0.4},
        {"units": 1, "failure": 0.1, "repair": 0.6},
    ],
    "population_cap": 26,
}


def located(instance: Instance, folder: Path) -> Instance:
    return instance._replace(model=str(folder / instance.model), properties=str(folder / instance.properties))


def exported(folder: Path) -> dict[str, Instance]:
    """Write two of the built-in models into `folder`."""
    import markovnet as mn
    from markovnet.models import changing_network, time_reserve_loss

    loss = time_reserve_loss.model(time_reserve_loss.SYSTEM.read())
    network = changing_network.model(changing_network.SYSTEM.read(_NETWORK))
    loss.label("full", loss["busy 5"])
    network.reward("queued", sum(network["jobs"]))
    found = {}
    for name, model, query in (("loss system", loss, 'S=? [ "full" ]'), ("network", network, 'R{"queued"}=? [ S ]')):
        mn.write(model, folder / f"{name}.prism")
        (folder / f"{name}.props").write_text(f'"answer": {query};\n')
        found[name] = located(_public(name, "answer"), folder)
    return found
