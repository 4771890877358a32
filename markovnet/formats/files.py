"""Reading, solving and writing files, by their suffix."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from markovnet.analysis.annotated import Annotated
from markovnet.analysis.chain import Chain
from markovnet.analysis.options import goal_from
from markovnet.analysis.refinement import Exact, Source
from markovnet.build.program import bind
from markovnet.errors import InputError, LimitError, unknown
from markovnet.formats import explicit, matrix_market, results, spreadsheet, umb
from markovnet.formats.prism import syntax
from markovnet.formats.prism.properties import Answerer, declared
from markovnet.formats.prism.reader import Reader
from markovnet.formats.prism.scope import BOOL, INT, Scope, Typed
from markovnet.formats.prism.writer import prism_text
from markovnet.formats.tables import table_of
from markovnet.formats.text import read_text, replacing, write_lines
from markovnet.rules.expr import NUMBER, Expr
from markovnet.rules.model import Model
from markovnet.runtime import chosen_backend, report

AnyPath = str | os.PathLike[str]
_PRISM = (".prism", ".sm", ".pm", ".nm")
_TABLES = {
    ".umb": umb.read,
    ".mtx": matrix_market.read,
    ".tra": explicit.read,
    ".csv": spreadsheet.read,
    ".tsv": spreadsheet.read,
}
_LISTED_STATES = 1000


def _suffix(path: Path, known: Any) -> str:
    if path.suffix.lower() not in known:
        raise InputError(f"{path}: the name must end in one of {', '.join(known)}")
    return path.suffix.lower()


def _text(path: AnyPath) -> syntax.Text:
    return syntax.Text(str(path), read_text(path, syntax.MAX_BYTES, legacy=True))


def _annotated(path: Path, start: Any) -> Annotated:
    table = _TABLES[_suffix(path, _TABLES)](path)
    if start is not None:
        table.start = int(start) if table.names is None and isinstance(start, str) and start.isdecimal() else start
    elif getattr(table.start, "dtype", None) == np.dtype(bool):
        if table.start.sum() != 1:
            raise InputError(f"{path}: it has {table.start.sum()} initial states, so choose one as the start")
        table.start = table.start * 1.0
    try:
        return Annotated(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_model(path: AnyPath, constants: Mapping[str, Any] | None = None) -> Model:
    """A PRISM model as a Model. Its open constants become parameters, with `constants` as their defaults.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "queue.prism")
    >>> _ = path.write_text("ctmc const int N; module q n:[0..N]; [] n<N -> 1:(n'=n+1); endmodule")
    >>> mn.read_model(path).build(N=4).n_states
    5
    """
    reader = Reader(_text(path), constants or {}, complete=False)
    reader.scope.refuse_unused()
    return reader.model


def read_chain(path: AnyPath, start: Any = None) -> Chain:
    """A chain from a .umb, .mtx, .tra or .csv file. By default it starts where the file says, or at the top.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "pump.csv")
    >>> _ = path.write_text("From;To;Rate\\nup;down;0,1\\ndown;up;0,9\\n")
    >>> round(mn.read_chain(path).stationary().prob("up"), 9)
    0.9
    """
    return Chain(Exact(_annotated(Path(path), start)))


def _scope_of(finite: Annotated, constants: Mapping[str, Any]) -> Scope:
    """A state's name serves as a label, and its position as the variable `state`."""
    scope, position = Scope(constants), finite.node("state", NUMBER, np.arange(finite.size))
    scope.variables = {"state": Typed(position, INT)}
    for name, node in finite.variables.items():
        column = finite.table.variables[name][1]
        scope.variables[name] = (
            Typed(node, BOOL) if node.kind == BOOL else Typed(finite.node(name, NUMBER, column), INT)
        )

    def label(expr: Callable[[Any], Expr], argument: Any) -> Callable[[], Expr]:
        return lambda: expr(argument)

    scope.labels["init"] = label(lambda mask: finite.node("init", BOOL, mask), finite.start > 0)
    scope.labels |= {str(name): label(position.__eq__, k) for k, name in enumerate(finite.table.names or ())}
    scope.labels |= {name: label(finite.labels.__getitem__, name) for name in finite.labels}
    return scope


def solve(
    path: AnyPath,
    query: str | None = None,
    *,
    properties: AnyPath | None = None,
    constants: Mapping[str, Any] | None = None,
    start: Any = None,
    tol: float = 1e-9,
    max_states: int = 20_000_000,
    backend: str | None = None,
) -> results.Solved:
    """Answer PRISM properties on a model or matrix file: those in `query`, or those in the file `properties`.

    With both, `query` names one property of the file. With neither, it gives the long-run value of each label and
    reward or, if there are none, the probability of each of up to 1,000 states.
    `start` is for matrix files, and `backend` for models.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "queue.prism")
    >>> _ = path.write_text("ctmc const int N; module q n:[0..N]; [] n<N -> 2:(n'=n+1); endmodule")
    >>> round(mn.solve(path, '"filled": P=? [ F<=1 n=N ]', constants={"N": 1})["filled"], 6)
    0.864665
    """
    path, tol = Path(path), goal_from(tol, False, "auto", None, ["auto"]).tol
    if _suffix(path, (*_PRISM, *_TABLES)) in _PRISM:
        if start is not None:
            raise InputError("a PRISM model says itself where it starts")
        reader = Reader(_text(path), constants or {}, complete=True)
        scope, rewards, parameters = reader.scope, reader.rewards, reader.parameters
        build: Callable[[], Source] = lambda: reader.model.build(max_states=max_states, backend=backend)._source  # noqa: E731
        labels = [name for name in scope.labels if name not in ("init", "deadlock")]
    else:
        if chosen_backend(backend) != "local":
            raise LimitError("the PETSc back end does not support matrix files, which one rank would read whole")
        finite = _annotated(path, start)
        scope, parameters, build = _scope_of(finite, constants or {}), {}, lambda: Exact(finite)
        rewards = {name: (rate, rate + lumps) for name, (rate, lumps) in finite.rewards.items()}
        labels = [name for name in finite.labels if name not in ("init", "deadlock")]

    questions = _questions(query, properties, scope, Answerer(scope, rewards, parameters, tol))
    scope.refuse_unused()
    try:
        source, solved = build(), results.Solved()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    solved.states, solved.nonlocal_share = (
        source.finite.size,
        None if source.finite.whole else source.finite.nonlocal_share,
    )
    for name, question in questions.items():
        report(f"answering {name}")
        solved[name] = question(source)
    if query is None and properties is None and (labels or rewards or solved.states <= _LISTED_STATES):
        steady = Chain(source).stationary(tol=tol)
        solved |= {f'S=? [ "{name}" ]': steady.prob(scope.labels[name]()) for name in labels}
        solved |= {f'R{{"{name}"}}=? [ S ]': steady.mean(whole) for name, (_, whole) in rewards.items()}
        solved |= {} if solved else {str(state): chance for state, chance in steady.marginal().items()}
    return solved


def _questions(query: str | None, properties: AnyPath | None, scope: Scope, answerer: Answerer) -> dict[str, Any]:
    if query is None and properties is None:
        return {}
    text = syntax.Text("the query", query or "") if properties is None else _text(properties)
    found: dict[str, Any] = {}
    for name, node in declared(text, scope):
        if found.setdefault(name, node) != node:
            text.fail(node, f"two properties are called {name!r}")
    if not found:
        raise InputError(f"{text.name} holds no property")
    if properties is not None and query is not None:
        if query not in found:
            raise unknown("property", query, found)
        found = {query: found[query]}
    return {name: answerer.prepare(node, text) for name, node in found.items()}


def write(thing: Any, path: AnyPath, /, **parameters: Any) -> None:
    """Write a model (.prism, .sm), a chain (.umb, .tra, .mtx, .csv) or a result (.json, .csv).

    The file appears whole or not at all. `parameters` set those of a model.
    Only .umb keeps a chain's start, variables, labels and rewards together.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "pump.umb")
    >>> mn.write(mn.Chain.from_rates([[0, 1], [3, 0]], start=1), path)
    >>> mn.read_chain(path).start
    array([0., 1.])
    """
    path = Path(path)
    if isinstance(thing, Model):
        _suffix(path, _PRISM[:2])
        return write_lines({path: [prism_text(bind(thing._definition, parameters))]})
    if parameters:
        raise InputError("only a model takes parameters")
    if not isinstance(thing, Chain):
        if _suffix(path, (".json", ".csv")) == ".json":
            return write_lines({path: [json.dumps(results.content(thing))]})
        rows = results.rows(thing)
        cells = ([v if isinstance(v, int | float) else str(v) for v in row.values()] for row in rows)
        return write_lines({path: spreadsheet.csv_lines([list(rows[0]) if rows else [], *cells])})
    suffix, table = _suffix(path, (".umb", ".tra", ".mtx", ".csv")), table_of(thing._source.finite)
    if suffix == ".umb":
        with replacing(path) as file:
            return umb.write(table, file)
    if suffix == ".tra":
        return write_lines(
            {path if end == ".tra" else path.with_suffix(end): lines for end, lines in explicit.files(table).items()}
        )
    if table.start[0] != 1:
        raise InputError(f"a {suffix} file starts in its first state, and this chain does not; save it as .umb")
    return write_lines({path: (matrix_market if suffix == ".mtx" else spreadsheet).lines(table)})
