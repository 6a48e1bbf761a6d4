"""The commands and their flags. Nothing here loads JAX until the input has been checked."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

import lqrjax
from lqrjax.cli._runtime import start_jax
from lqrjax.cli._summary import say, show_check, show_outcome
from lqrjax.io import (
    MOST_CHECKED_STATES,
    FlagText,
    InputError,
    Job,
    as_json,
    as_toml,
    check_step,
    choice,
    make_job,
    prepare_folder,
    read_file,
    result_record,
    scalar,
    write_all,
)

EXAMPLES = ("oscillator", "cart_pole", "quadrotor", "rendezvous")
PAPER = {
    "A": [[0, 1], [-0.64, -0.16]],
    "B": [0, 1],
    "x0": [10, 10],
    "tf": 10,
    "state_names": ["position", "velocity"],
    "input_names": ["force"],
}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _flag(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help, show_default=False)


File = Annotated[
    Path | None,
    typer.Argument(help="A problem as TOML, JSON, .mat or .npz. Without one, the paper's example.", readable=False),
]
Example = Annotated[str | None, _flag("--example", "NAME", f"A built-in plant: {', '.join(EXAMPLES)}.")]
X0 = Annotated[str | None, _flag("--x0", "VECTOR", 'The initial state, such as "10 10" or 10,10.')]
T0 = Annotated[str | None, _flag("--t0", "TIME", "The initial time. Default: 0.")]
Tf = Annotated[str | None, _flag("--tf", "TIME", "The final time.")]
Tol = Annotated[str | None, _flag("--tol", "NUMBER", "The bound on the norm of [x, u] at tf. Default: 1e-5.")]
UMax = Annotated[str | None, _flag("--u-max", "VECTOR", "Bounds on |u|: one for all, or one each, inf for none.")]
XMax = Annotated[str | None, _flag("--x-max", "VECTOR", "Bounds on |x|, in the same way.")]
Form = Annotated[str | None, _flag("--structure", "FORM", "full, diagonal or fixed; or as in Q=diagonal,R=fixed.")]
Method = Annotated[str | None, _flag("--method", "NAME", "auto (the default), or min_norm for the paper's own.")]
Steps = Annotated[str | None, _flag("--max-steps", "COUNT", "The most updates to make. Default: 100.")]
Out = Annotated[Path | None, _flag("--out", "DIR", "Write result.json, trajectory.csv, gains.csv and report.png.")]
Dt = Annotated[str | None, _flag("--dt", "TIME", "The step of the two tables. By default it follows the plant.")]
Json = Annotated[bool, typer.Option("--json", help="Print only a JSON object.")]


class _Run:
    """One command: where its problem came from, and how it talks to the user."""

    def __init__(self, file: Path | None, example: str | None) -> None:
        self.file, self.example = file, example
        self.source = str(file or example or "The paper's example")
        self.notes: list[str] = []
        self.out, self.err = Console(highlight=False), Console(stderr=True, highlight=False)

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Bad input becomes one message and exit status 2."""
        try:
            yield
        except InputError as error:
            say(self.err, f"Error: {self.source}: {error}")
            raise typer.Exit(2) from None
        for note in self.notes:
            say(self.err, f"Note: {self.source}: {note}")
        self.notes.clear()

    def job(self, **flags: str | None) -> Job:
        keys: dict[str, Any] = PAPER
        if self.file and self.example:
            raise InputError("a file and --example are both given. Leave one out.")
        if self.file:
            keys = read_file(self.file, self.notes)
        elif self.example is not None:
            name = choice("--example", self.example.lower().replace("cartpole", "cart_pole"), EXAMPLES)
            start_jax(0)
            from lqrjax.io import example_keys

            keys = example_keys(name)
        given = {key: FlagText(text) for key, text in flags.items() if text is not None}
        return make_job(keys | given, self.notes)

    def design(self, command: str, out: Path | None, dt: str | None, as_data: bool, **flags: str | None) -> None:
        with self.reporting():
            job, step = self.job(**flags), None if dt is None else scalar("--dt", dt)
            if step is not None:
                check_step(job, step)
            if out is not None:
                prepare_folder(out, self.file)
            elif step is not None:
                self.notes.append("--dt has no effect without --out.")
        with self.reporting(), self.spinner() as spinner:
            start_jax(len(job.A))
            from lqrjax.io import solve_job, tune_job, writers

            outcome = {"tune": tune_job, "solve": solve_job}[command](job)
            if out is not None:
                from lqrjax.cli._report import write_report

                spinner.update("Writing the tables and the report")
                files = writers(outcome, step, self.notes)
                if len(files) > 1:
                    files["report.png"] = functools.partial(write_report, outcome)
                write_all(out, files)
        if as_data:
            sys.stdout.write(as_json(result_record(outcome)))
        else:
            show_outcome(self.out, self.source, outcome)
            if out is not None:
                say(self.out, f"Wrote {', '.join(files)} in {out}")
        raise typer.Exit(1 if outcome.status else 0)

    def spinner(self) -> Any:
        return self.err.status("Compiling. The next run on a plant of this size will be quicker.")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"lqrjax {lqrjax.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Choose LQR weights automatically. Start with `lqrjax tune`, then `lqrjax init` for your own plant.

    The exit status is 0 if the goal was met, 1 if it was not, and 2 for bad input.
    """


@app.command()
def tune(
    file: File = None,
    example: Example = None,
    x0: X0 = None,
    t0: T0 = None,
    tf: Tf = None,
    tol: Tol = None,
    u_max: UMax = None,
    x_max: XMax = None,
    structure: Form = None,
    method: Method = None,
    max_steps: Steps = None,
    out: Out = None,
    dt: Dt = None,
    json: Json = False,
) -> None:
    """Find weights that settle the plant by tf, within the limits.

    A flag supplies or overrides the file's key of the same name.
    """
    goal = {"x0": x0, "t0": t0, "tf": tf, "tol": tol, "u_max": u_max, "x_max": x_max}
    _Run(file, example).design("tune", out, dt, json, structure=structure, method=method, max_steps=max_steps, **goal)


@app.command()
def solve(
    file: File = None,
    example: Example = None,
    x0: X0 = None,
    t0: T0 = None,
    tf: Tf = None,
    tol: Tol = None,
    u_max: UMax = None,
    x_max: XMax = None,
    out: Out = None,
    dt: Dt = None,
    json: Json = False,
) -> None:
    """Solve with the file's weights as they are.

    The exit status is 0 if the problem was solved, whether or not those weights meet tol and the limits.
    """
    _Run(file, example).design("solve", out, dt, json, x0=x0, t0=t0, tf=tf, tol=tol, u_max=u_max, x_max=x_max)


@app.command()
def check(
    file: File = None, example: Example = None, x0: X0 = None, t0: T0 = None, tf: Tf = None, json: Json = False
) -> None:
    """Compare the analytic partials with plain autodiff."""
    run = _Run(file, example)
    with run.reporting():
        job = run.job(x0=x0, t0=t0, tf=tf)
        if max(job.B.shape) > MOST_CHECKED_STATES:
            raise InputError(f"A is too large: check takes at most {MOST_CHECKED_STATES} states and inputs.")
    with run.reporting(), run.spinner():
        start_jax(len(job.A))
        from lqrjax.io import check_job

        found = check_job(job)
    if json:
        sys.stdout.write(as_json(found))
    else:
        show_check(run.out, run.source, found)
    raise typer.Exit(0 if found["ok"] else 1)


@app.command()
def init(
    file: Annotated[Path, typer.Argument(help="The TOML file to write.")] = Path("problem.toml"),
    example: Example = None,
) -> None:
    """Write a commented problem file to start from."""
    run = _Run(None, example)
    run.source = str(file)
    with run.reporting():
        if file.suffix.lower() in (".json", ".mat", ".npz"):
            raise InputError("init writes TOML. End the name with .toml.")
        text = as_toml(run.job())
        try:
            with file.open("x", encoding="utf-8") as new:
                new.write(text)
        except OSError as error:
            raise InputError(f"it was not written: {error.strerror}. Choose another name.") from None
    say(run.out, f"Wrote {file}. Edit it, then run: lqrjax tune {file}")
