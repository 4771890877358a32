"""What long work needs from its surroundings: a back end, progress reports, free memory and Ctrl-C."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from markovnet.errors import unknown

T = TypeVar("T")
_ASSUMED_MEMORY = 8 * 2**30
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("progress", default=None)
_backend = ContextVar("backend", default="local")
BACKENDS = ("local", "petsc")


def chosen_backend(name: str | None) -> str:
    if name is not None and name not in BACKENDS:
        raise unknown("backend", name, BACKENDS)
    return name or _backend.get()


@contextlib.contextmanager
def building_on(backend: str) -> Iterator[None]:
    """Make `backend` the default of the enclosed builds."""
    token = _backend.set(chosen_backend(backend))
    try:
        yield
    finally:
        _backend.reset(token)


def report(message: str) -> None:
    """Tell the listener, if there is one, what is being done."""
    listener = _listener.get()
    if listener is not None:
        listener(message)


@contextlib.contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Send the progress of the enclosed work to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def free_memory() -> int:
    """Bytes this process can still take: the least that the machine, its container and its own limit allow."""
    limits = []
    for probe in (_machine_memory, _container_memory, _address_space):
        with contextlib.suppress(OSError, ValueError, ImportError, AttributeError):
            limits.append(probe())
    return min(limits, default=_ASSUMED_MEMORY)


def _machine_memory() -> int:
    with contextlib.suppress(OSError):
        for line in Path("/proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                return int(line.split()[1]) * 1024
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2


def _container_memory() -> int:
    return int(Path("/sys/fs/cgroup/memory.max").read_text()) - _own_memory(resident=True)


def _address_space() -> int:
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        raise ValueError("no limit")
    return limit - _own_memory(resident=False)


def _own_memory(resident: bool) -> int:
    return int(Path("/proc/self/statm").read_text().split()[resident]) * os.sysconf("SC_PAGE_SIZE")


def interruptible(call: Callable[[], T]) -> T:
    """Run one long library call on a side thread, so that Ctrl-C need not wait for it to return."""
    outcome: dict[str, Any] = {}

    def work() -> None:
        try:
            outcome["value"] = call()
        except BaseException as error:
            outcome["error"] = error

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    if "error" in outcome:
        raise outcome["error"]
    return outcome["value"]
