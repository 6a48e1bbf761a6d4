"""What a command prints for people. Users' words are always `Text`, so that none is read as markup."""

import typing
from collections.abc import Iterable
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lqrjax.io import printable

if typing.TYPE_CHECKING:
    from lqrjax.io import Outcome

WHOLE_MATRIX = 3  # rows; two larger matrices would not fit side by side in 80 columns
MOST_ROWS = 24


def say(console: Console, words: str, style: str = "") -> None:
    """Print one line that is not wrapped, in what the terminal can encode."""
    console.print(_text(console, words, style), soft_wrap=True)


def _text(console: Console, words: str, style: str = "") -> Text:
    return Text(printable(words).encode(console.encoding, "backslashreplace").decode(console.encoding), style)


def _table(*header: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for k, title in enumerate(header):
        table.add_column(title, justify="right" if k else "left", overflow="fold")
    return table


def _grid(W: np.ndarray) -> str:
    cells = [[f"{entry:.4g}" for entry in row] for row in W]
    width = max(len(cell) for row in cells for cell in row)
    return "\n".join("  ".join(cell.rjust(width) for cell in row) for row in cells)


def _over(figure: float, limit: float) -> str:
    digits = next(digits for digits in range(4, 18) if f"{figure:.{digits}g}" != f"{limit:.{digits}g}")
    return f"{figure:.{digits}g} (over)"


def _first(indices: Iterable[int], table: Table) -> list[int]:
    chosen = list(indices)
    if len(chosen) > MOST_ROWS:
        table.caption = "Some rows are left out; --json has all."
    return chosen[:MOST_ROWS]


def show_outcome(console: Console, source: str, outcome: "Outcome") -> None:
    job, designs = outcome.job, [design for design in (outcome.initial, outcome.final) if design]
    (n, m), titles = job.B.shape, ["initial", "tuned" if outcome.goal_met else "best found"][: len(designs)]
    titles = titles if outcome.initial else ["value"]
    channels = f"{n} state{'s' * (n != 1)}, {m} input{'s' * (m != 1)}"
    say(console, f"{source}: {channels}, t from {job.t0:g} to {job.tf:g}", "bold")

    weights = _table("weight", *titles)
    for key, names in (("Q", job.state_names), ("R", job.input_names), ("Sf", job.state_names)):
        if len(names) <= WHOLE_MATRIX:
            weights.add_row(key, *(_grid(design.weights[key]) for design in designs))
            continue
        for k in _first(range(len(names)), weights):
            weights.add_row(_text(console, f"{key}: {names[k]}"), *(f"{d.weights[key][k, k]:.4g}" for d in designs))
    console.print("", weights)
    if max(n, m) > WHOLE_MATRIX:
        say(console, "Only diagonals are shown; --json and --out give the whole matrices.", "dim")

    goal = _table("result", *titles, "limit")

    def add(label: str, figures: list[float], limit: float) -> None:
        cells = [Text(_over(x, limit), "red") if x > limit else Text(f"{x:.4g}") for x in figures]
        goal.add_row(_text(console, label), *cells, f"{limit:.4g}" if np.isfinite(limit) else "")

    add("|y_f|, final [x, u]", [design.size for design in designs], job.tol)
    names = job.state_names + job.input_names
    for k in _first(sorted(range(n + m), key=lambda k: (n + m > MOST_ROWS and job.bounds[k] == np.inf, k < n)), goal):
        add(f"peak |{names[k]}|", [float(design.peaks[k]) for design in designs], job.bounds[k])
    add("cost J", [design.cost for design in designs], np.inf)
    console.print("", goal, "")
    steps = f" after {outcome.steps} step{'s' * (outcome.steps != 1)}" if outcome.initial else ""
    console.print(
        _text(console, f"{outcome.status.name}{steps}. {outcome.message}", "red" if outcome.status else "green")
    )


def show_check(console: Console, source: str, found: dict[str, Any]) -> None:
    say(console, f"{source}: analytic partials against autodiff, on {found['device']}", "bold")
    table = _table("partial of", "relative error", "tolerance")
    for name, error in found["errors"].items():
        table.add_row(name.replace("terminal_jacobian", "y_f"), f"{error:.1e}", f"{found['tolerance']:.0e}")
    console.print("", table, "")
    console.print(_text(console, found["message"], "green" if found["ok"] else "red"))
