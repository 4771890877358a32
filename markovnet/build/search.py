"""Compiled exploration. Other threads expand the frontier ahead, and one numbers the states, always alike."""

from __future__ import annotations

from collections import deque
from concurrent.futures import Future

import numpy as np
from scipy import sparse

from markovnet.build import numbering, objects
from markovnet.build.layout import Layout
from markovnet.build.limits import MAX_INDEX, check_memory, check_states
from markovnet.build.numbering import Found, Run
from markovnet.build.program import Program
from markovnet.build.successors import Batch
from markovnet.build.tape import Tape
from markovnet.errors import LimitError, MarkovnetError
from markovnet.runtime import report
from markovnet.threads import helpers, thread_count

_WORK_PER_CALL = 4_000_000  # rule evaluations between chances for Ctrl-C, and for threads to join in
_SHORT_RUN, _LONG_RUN, _RUN_ENTRIES = 128, 2048, 2**19


def is_loaded() -> bool:
    return numbering.alternate.worth_compiling(0)


class Search:
    """The states before `_done` have their rows, and `_count` have a number."""

    def __init__(self, program: Program, layout: Layout, tape: Tape, starts: np.ndarray, max_states: int) -> None:
        self._program, self._layout, self._max_states = program, layout, max_states
        self._native = objects.compiled(tape.shape)
        self._code = (self._native.expand, tape.fields, tape.numbers)
        self._outcomes = max(tape.outcomes, 1)
        self._per_call = 1 + _WORK_PER_CALL // (self._outcomes + len(tape.shape.steps) // 4)
        self._long = max(1, min(_LONG_RUN, _RUN_ENTRIES // (self._outcomes * layout.words)))
        self._found = Found(np.empty(0, np.int32), starts, np.zeros(1, np.int32), np.empty(0, np.int32), np.empty(0))
        self._done, self._count, self._truncated = 0, len(starts), False

    def result(self) -> tuple[np.ndarray, sparse.csr_array, bool]:
        threads = thread_count()
        short = numbering.room_for(min(_SHORT_RUN, self._long), self._outcomes, self._layout.words)
        while self._done < self._count:
            if threads > 1 and self._count - self._done >= 2 * self._long:
                self._while_wide(threads)
            else:
                self._make_room(self._outcomes)
                found = self._found._replace(states=self._found.states[: self._max_states + self._outcomes])
                self._done, self._count, blocked, faulty = numbering.alternate.compiled(
                    *self._code, short, found, self._done, self._count, self._done + self._per_call
                )
                self._check(blocked, faulty)
        count, (_, states, starts, columns, rates) = self._count, self._found
        for array, size in ((states, count), (columns, starts[count]), (rates, starts[count]), (starts, count + 1)):
            array.resize((size, *array.shape[1:]), refcheck=False)
        return states, sparse.csr_array((rates, columns, starts), shape=(count, count)), self._truncated

    def _while_wide(self, threads: int) -> None:
        idle = [numbering.room_for(self._long, self._outcomes, self._layout.words) for _ in range(2 * threads + 1)]
        coming: deque[tuple[Run, Future[int]]] = deque()
        handed, length = self._done, self._long
        while True:
            while idle and self._count - handed >= length:
                if len(idle) == 1 and coming[0][1].done():
                    break  # the last buffer is for this thread to fill, rather than wait
                run, states = idle.pop(), self._found.states[handed : handed + length]
                if idle:
                    coming.append((run, helpers(threads - 1).submit(self._expand, states, run)))
                else:
                    coming.append((run, Future()))
                    coming[-1][1].set_result(self._expand(states, run))
                handed += length
            if not coming:
                return
            run, expanded = coming.popleft()
            if expanded.result() >= 0:
                self._check(False, self._done + expanded.result())
            self._make_room(int(run.ends[length]))
            self._count, blocked = numbering.number.compiled(run, length, self._found, self._done, self._count)
            self._done += length
            self._check(blocked, -1)
            idle.append(run)

    def _expand(self, states: np.ndarray, run: Run) -> int:
        return numbering.expand.compiled(*self._code, states, run)

    def _check(self, blocked: bool, faulty: int) -> None:
        self._truncated |= blocked
        if faulty >= 0:
            state = self._found.states[faulty : faulty + 1]
            list(Batch(self._program, self._layout, state).firings(self._program.rules))
            raise MarkovnetError(f"a rule cannot be evaluated in state {self._layout.unpack(state[0])}")
        check_states(self._count, self._max_states)
        report(f"exploring: {self._count:,} states")

    def _make_room(self, transitions: int) -> None:
        (table, states, starts, columns, rates), count = self._found, self._count
        if count + transitions >= len(states):
            capacity = 1 << max(12, (count + transitions).bit_length() + (count < 2**21))
            check_memory(capacity * (8 * self._layout.words + 12), count)
            states, starts = _grown(states, count, capacity), _grown(starts, self._done + 1, capacity + 1)
            table = np.full(2 * capacity, numbering.EMPTY, np.int32)
            numbering.rehash.compiled(table, states[:count])
        used = int(starts[self._done])
        if used + transitions > len(rates):
            if used + transitions > MAX_INDEX:
                raise LimitError(f"the model has more than {MAX_INDEX:,} transitions")
            wanted = used + transitions + 2**11
            capacity = min(max(wanted * 3 // 2, min(8 * wanted, 2**25)), MAX_INDEX)
            check_memory(12 * capacity, count)
            columns = _grown(columns, used, capacity)
            self._found = self._found._replace(columns=columns)  # frees the old array before the next is copied
            rates = _grown(rates, used, capacity)
        self._found = Found(table, states, starts, columns, rates)


def _grown(array: np.ndarray, used: int, capacity: int) -> np.ndarray:
    """Pages of the new array that are never written take no memory."""
    larger = np.empty((capacity, *array.shape[1:]), array.dtype)
    larger[:used] = array[:used]
    return larger
