"""The commands."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.console import Console
from rich.table import Table

import lqrjax

app = typer.Typer(add_completion=False, no_args_is_help=True, help="Choose LQR weights automatically.")
File = Annotated[Path | None, typer.Argument(help="A TOML problem file. Without one, the paper's example.")]
PAPER = {"A": [[0, 1], [-0.64, -0.16]], "B": [0, 1], "x0": [10, 10], "tf": 10}


def _load(file: Path | None) -> tuple[Any, Any, float]:
    import jax

    jax.config.update("jax_enable_x64", True)
    try:
        keys: dict[str, Any] = tomllib.loads(file.read_text()) if file else PAPER
        problem = lqrjax.Problem(keys["A"], keys["B"], keys["x0"], keys["tf"], t0=keys.get("t0", 0))
        n, m = problem.B.shape
        given = [(keys.get(name, 1), size) for name, size in (("Q", n), ("R", m), ("Sf", n))]
        weights = lqrjax.Weights(*(W * np.eye(size) if np.ndim(W) == 0 else W for W, size in given))
        lqrjax.solve(problem, weights)
    except (OSError, KeyError, ValueError) as error:
        typer.echo(f"{file}: {error!r}", err=True)
        raise typer.Exit(2) from None
    return problem, weights, keys.get("tol", 1e-5)


@app.command()
def tune(file: File = None) -> None:
    """Correct the weights until the final state and control vanish."""
    problem, weights, tol = _load(file)
    tuned = lqrjax.tune(problem, weights, tol=tol)
    table = Table("", "initial", "tuned")
    columns = [(weights, lqrjax.solve(problem, weights)), (tuned.weights, tuned)]
    table.add_row("|y_f|", *(f"{np.linalg.norm(result.y_f):.3g}" for _, result in columns))
    for name in ("Q", "R", "Sf"):
        table.add_row(name, *(np.array2string(np.asarray(getattr(w, name)), precision=4) for w, _ in columns))
    table.add_row("J", *(f"{result.cost:.6g}" for _, result in columns))
    Console().print(table, lqrjax.Status(int(tuned.status)).message)
    raise typer.Exit(0 if tuned.ok else 1)


@app.command()
def check(file: File = None) -> None:
    """Compare the analytic partials with plain autodiff."""
    result = lqrjax.check_derivatives(*_load(file)[:2])
    for name, error in result.errors.items():
        typer.echo(f"{name}: {error:.1e}")
    raise typer.Exit(0 if result.ok else 1)
