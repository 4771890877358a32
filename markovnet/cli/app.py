"""Commands, and the exit status: 0 done, 1 the routes disagree or a tolerance was missed, 2 bad input."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from markovnet import catalog
from markovnet.cli import output, settings
from markovnet.errors import InputError, MarkovnetError, ToleranceError
from markovnet.formats.parameters import read_parameters
from markovnet.formats.results import content, plain
from markovnet.runtime import building_on, listening
from markovnet.studies.sweep import over_grid

_PICTURES = (".png", ".svg", ".pdf")

app = typer.Typer(
    help="Continuous-time Markov chains, with an error on every answer.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else 120)  # a file or a pipe need not wrap at 80


def _ranks() -> Any:
    """The MPI ranks, if the PETSc back end has started."""
    return sys.modules.get("markovnet.distributed.world")


def _is_first() -> bool:
    return _ranks() is None or _ranks().RANK == 0


@contextlib.contextmanager
def _working(backend: str = "local") -> Iterator[None]:
    """Shows progress on a terminal, and turns markovnet's errors into a message and an exit status."""
    console = Console(stderr=True)
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(building_on(backend))
            if backend == "petsc":
                from markovnet.distributed import world

                world.join()
            if sys.stderr.isatty() and _is_first():
                status = stack.enter_context(console.status("working"))
                stack.enter_context(listening(lambda text: status.update(output.literal(text))))
            yield
    except (MarkovnetError, MemoryError) as error:
        message = output.literal(f"error: {str(error) or 'out of memory'}")
        code, tell = 1 if isinstance(error, ToleranceError) else 2, partial(console.print, message, soft_wrap=True)
        if backend == "petsc" and _ranks() is not None:
            _ranks().fail(tell, code)
        else:
            tell()
        raise typer.Exit(code) from None


@app.command("list")
def list_models() -> None:
    """List the built-in models and their parameters."""
    for name in catalog.names():
        try:
            output.show_system(_console(), name, catalog.find(name))
        except MarkovnetError as error:
            Console(stderr=True).print(output.literal(f"warning: {error}"))


Sets = Annotated[list[str] | None, typer.Option("--set", help="Give parameters values, as in N=16,T=100.")]
Sweeps = Annotated[
    list[str] | None,
    typer.Option("--sweep", help="Answer for N=1,2,5 or N=FIRST:LAST:COUNT[:log]. Repeat it for a grid."),
]
Plot = Annotated[Path | None, typer.Option("--plot", help="Also draw the results in a .png, .svg or .pdf file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]
Backend = Annotated[str, typer.Option(help="local, or petsc to spread the chain over the ranks of mpiexec.")]


def _check_output(path: Path | None, suffixes: tuple[str, ...], source: Path | None) -> None:
    """Before any work is done."""
    if path is not None and (path.suffix.lower() not in suffixes or (source and path.resolve() == source.resolve())):
        raise InputError(f"{path}: the output must end in {' or '.join(suffixes)}, and cannot be the input")
    if path is not None and not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")


def _swept(grid: Any, answer: Callable[[Any], Any], measures: Callable[[Any], Any]) -> tuple[Any, list[Any]]:
    """The table, and each point with its whole answer. With no grid, just the one answer."""
    if not grid:
        return answer({}), []
    answers = []

    def at(point: dict[str, Any]) -> Any:
        answers.append((point, answer(point)))
        return measures(answers[-1][1])

    return over_grid(grid, at), answers


def _draw(result: Any, title: str, path: Path | None) -> None:
    if path is not None and _is_first():
        from markovnet.cli import figures

        with _working():
            figures.save(figures.of(result, title), path)


@app.command()
def run(
    name: Annotated[str, typer.Argument(help="A model from `markovnet list`.")],
    parameters: Annotated[Path | None, typer.Argument(help="A .toml or .json file; without it, an example.")] = None,
    sets: Sets = None,
    sweeps: Sweeps = None,
    plot: Plot = None,
    as_json: Json = False,
    simulate: Annotated[bool, typer.Option("--simulate", help="Add a simulation, with 99.9% intervals.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed of that simulation.")] = 0,
    backend: Backend = "local",
) -> None:
    """Answer a model by its formula and by its chain, side by side."""
    with _working(backend):
        _check_output(plot, _PICTURES, parameters)
        system = catalog.find(name)
        changes = {key: settings.value_of(text) for key, text in settings.assignments("--set", sets or ()).items()}
        given = settings.changed(system.example if parameters is None else read_parameters(parameters), changes)
        grid, study = settings.grid_of(sweeps or (), changes), catalog.Study(seed) if simulate else None

        def answer(point: Any) -> Any:
            return system.run(settings.changed(given, point), simulate=study)

        result, answers = _swept(grid, answer, output.swept_measures)
    agree = all(comparison.agree for _, comparison in answers) if grid else result.agree
    if as_json and grid:
        points = [{"parameters": plain(point), **output.comparison_content(c, simulate)} for point, c in answers]
        print(json.dumps({"sweep": points, "agree": agree}))
    elif as_json:
        print(json.dumps(output.comparison_content(result, simulate)))
    elif grid:
        output.show_sweep(_console(), result, [output.swept_measures(comparison) for _, comparison in answers])
        output.show_verdicts(_console(), answers)
    else:
        output.show_comparison(_console(), name, result, given if parameters is None else None)
    _draw(result, name, plot)
    raise typer.Exit(0 if agree else 1)


@app.command()
def solve(
    file: Annotated[Path, typer.Argument(help="A PRISM model, or a .umb, .tra, .mtx or .csv file.")],
    const: Annotated[
        list[str] | None, typer.Option("--const", "--set", help="Open constants, as in N=16,T=100.")
    ] = None,
    props: Annotated[Path | None, typer.Option(help="A file of PRISM properties.")] = None,
    query: Annotated[str | None, typer.Option(help="A property, or with --props the name of one.")] = None,
    sweeps: Sweeps = None,
    plot: Plot = None,
    start: Annotated[str | None, typer.Option(help="For a matrix file, the name or number of the first state.")] = None,
    tol: Annotated[float, typer.Option(help="The tolerance.")] = 1e-9,
    max_states: Annotated[int, typer.Option(help="Stop exploring past this many states.")] = 20_000_000,
    save: Annotated[
        Path | None, typer.Option("--output", help="Also write the results to a .json or .csv file.")
    ] = None,
    as_json: Json = False,
    backend: Backend = "local",
) -> None:
    """Answer properties of a model or a matrix in a file."""
    from markovnet.formats import files

    with _working(backend):
        _check_output(save, (".json", ".csv"), file)
        _check_output(plot, _PICTURES, file)
        constants = settings.assignments("--const", const or ())
        grid = settings.grid_of(sweeps or (), constants)

        def answer(point: Any) -> Any:
            return files.solve(
                file, query, properties=props, constants=constants | point, start=start, tol=tol, max_states=max_states
            )

        result, answers = _swept(grid, answer, dict)
    if as_json:
        points = [{"parameters": plain(point), **content(solved)} for point, solved in answers]
        print(json.dumps({"sweep": points} if grid else content(result)))
    elif grid:
        output.show_sweep(_console(), result, [solved for _, solved in answers])
    else:
        output.show_solved(_console(), result)
    if save is not None and _is_first():
        with _working():
            files.write(result, save)
    _draw(result, file.name, plot)


def main() -> None:
    app()
