"""Finds the keys among the variables of a saved workspace, where most have nothing to do with the problem.

A variable that is spelt as a key is that key. One that only resembles a key is taken if little else could be meant, and
otherwise gets a note with the `--map` that would take it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from lqrjax.io._bounds import MOST_CHANNELS, MOST_NESTING, InputError, excerpt, too_deep, too_large
from lqrjax.io._keys import DESIGN_KEYS, FORMAT_1_KEYS, KEYS, NEWER_KEYS, PERIODS, Names, Period, one_period, plainly
from lqrjax.io._model import invertible

Kind = Literal["numbers", "text", "cells", "struct", "model", "object"]
MODEL = "<model>"  # a field that marks the scope of a model, whose fields need no guessing
RESAVE = "In MATLAB or Octave, save it again with save('plant.mat', 'A', 'B', '-v7')."
_WEIGHTS = ("Q", "R", "Sf")
_CHOICES = {"method": ("auto", "min_norm"), "minimize": ("peak", "tf", "settling_time", "none")}
_UNDER_OTHER_NAMES = {"qf": "Sf", "umax": "u_max", "xmax": "x_max", "ratemax": "rate_max", "gainmax": "gain_max"}


class Entry(NamedTuple):
    """A variable or a field. Nothing is unpacked until it is asked for."""

    kind: Kind  # a model is one of MATLAB's objects whose fields can be had
    shape: tuple[int, ...]
    load: Callable[[str], Any]  # takes the key, for its messages
    fields: Callable[[], "Scope"] = dict


Scope = dict[str, Entry]


def _is_numbers(entry: Entry) -> bool:
    return entry.kind == "numbers" and 0 not in entry.shape


def _rows_and_columns(entry: Entry) -> tuple[int, int]:
    rows, columns = (1, 1, *entry.shape)[-2:]
    return rows, columns


def _is_square(entry: Entry) -> bool:
    rows, columns = _rows_and_columns(entry)
    return _is_numbers(entry) and rows == columns <= MOST_CHANNELS


def _fits_B(entry: Entry, n: int) -> bool:
    rows, columns = _rows_and_columns(entry)
    return _is_numbers(entry) and columns <= MOST_CHANNELS and (rows == n or (rows, columns) == (1, n))


def _spelt(scope: Scope, key: str) -> str | None:
    """The exact spelling wins. An empty variable counts as absent."""
    present = [name for name, entry in scope.items() if name.lower() == key.lower() and 0 not in entry.shape]
    if key not in present and len(present) > 1:
        raise InputError(f"{key} could be {' or '.join(present)}. Say which, as in --map {key}={present[0]}.")
    return key if key in present else next(iter(present), None)


def _walk(scopes: list[Scope], path: str = "", *, models: bool = False) -> Iterator[tuple[str, list[Scope]]]:
    """Each scope, with its path and the scopes that lead to it."""
    if len(scopes) > MOST_NESTING + 1:
        raise too_deep()
    yield path, scopes
    for name, entry in scopes[-1].items():
        if entry.kind == "struct" and math.prod(entry.shape) == 1:
            yield from _walk([*scopes, entry.fields()], f"{path}{name}.", models=models)
        elif entry.kind == "model" and models:
            yield f"{path}{name}.", [*scopes, entry.fields()]


def _holds(scope: Scope, keys: Sequence[str]) -> bool:
    return all((name := _spelt(scope, key)) and scope[name].kind != "struct" for key in keys)


def _plant_scopes(top: Scope) -> tuple[str, list[Scope]]:
    """Where the plant is. Matrices come before a model, and capitals before `a` and `b`, which may be anything."""
    if "A" in top and "B" in top and _holds(top, "AB"):
        return "", [top]
    tiers = (
        (False, lambda scope: "A" in scope and "B" in scope and _holds(scope, "AB")),
        (
            False,
            lambda scope: _holds(scope, "AB") and ("A" in scope or math.prod(scope[str(_spelt(scope, "A"))].shape) > 1),
        ),
        (True, lambda scope: "A" in scope and "B" in scope),
        (False, lambda scope: _holds(scope, "AB")),
        (True, lambda scope: "num" in scope and "den" in scope),
    )
    for models, is_plant in tiers:
        found = [(path, scopes) for path, scopes in _walk([top], models=models) if is_plant(scopes[-1])]
        if len(found) > 1:
            paths, first = ", ".join(path[:-1] or "the top level" for path, _ in found[:5]), found[-1][0]
            raise InputError(
                f"A and B appear in several places: {paths}. Choose one, as in --map A={first}A,B={first}B."
            )
        if found:
            return found[0]
    return "", [top]


def _follow(top: Scope, key: str, path: str) -> tuple[list[Scope], str]:
    scopes, (*structs, name) = [top], [path] if path in top else path.split(".")
    for struct in structs:
        scopes.append(scopes[-1][struct].fields() if struct in scopes[-1] else {})
    if name not in scopes[-1]:
        raise InputError(
            f"--map names {excerpt(path)} for {key}, but there is no such variable. "
            f"There are {', '.join(scopes[-1] or top)[:300]}."
        )
    return scopes, name


class _Choice:
    """The variable for each key, and the doubts about the others."""

    def __init__(self, top: Scope, names: Names, notes: list[str]) -> None:
        self.top, self.names, self.notes = top, names, notes
        self.chosen: dict[str, tuple[str, Entry]] = {}
        path, self.scopes = ("", [top]) if names.get("A") or names.get("num") else _plant_scopes(top)
        for key, mapped in names.items():
            if mapped:
                scopes, name = _follow(top, key, mapped)
                self.chosen[key] = mapped, scopes[-1][name]
                if key == "A":
                    path, self.scopes = mapped.removesuffix(name), scopes
        structs = path.split(".")[:-1]
        self.paths = ["".join(f"{struct}." for struct in structs[:depth]) for depth in range(len(self.scopes))]
        for key in KEYS:
            if key not in names:
                self._choose(key)

    def name(self, key: str) -> str:
        return self.chosen[key][0].rpartition(".")[2] if key in self.chosen else ""

    @property
    def sizes(self) -> tuple[int, int]:
        n = _rows_and_columns(self.chosen["A"][1])[0] if "A" in self.chosen else 0
        return n, (math.prod(_rows_and_columns(self.chosen["B"][1])) // max(n, 1) if "B" in self.chosen else 0)

    def _candidate(self, scope: Scope, key: str) -> str | None:
        """The keys of format 1 may be in any case. A newer one may be in lower case only if the plant's are too."""
        if key in FORMAT_1_KEYS:
            return _spelt(scope, key)
        return key.lower() if key not in scope and self.name("A") == "a" else key

    def _choose(self, key: str) -> None:
        """What the plant's struct lacks may lie around it."""
        taken = {path for path, _ in self.chosen.values()}
        for prefix, scope in reversed(list(zip(self.paths, self.scopes, strict=True))):
            name = self._candidate(scope, key)
            if name is None or name not in scope or prefix + name in taken or 0 in scope[name].shape:
                continue
            if (scope[name].kind == "struct") > (key in ("structure", "specs")) or key == "parameters":
                continue
            if key in self.chosen:
                if name == key:
                    self.notes.append(f"{key} is both inside and outside the plant's struct. The one inside is used.")
            elif self._plausible(key, name, scope[name]):
                self.chosen[key] = prefix + name, scope[name]
            elif key != "B" and (key in FORMAT_1_KEYS or name == key) and key not in DESIGN_KEYS:
                self._pass_over(prefix + name, key)

    def _pass_over(self, path: str, key: str) -> None:
        self.notes.append(f"the variable {path} is not taken as {key}. If it is that, pass --map {key}={path}.")

    def _plausible(self, key: str, name: str, entry: Entry) -> bool:
        (n, m), shape, size = self.sizes, _rows_and_columns(entry), math.prod(entry.shape)
        if key in _CHOICES:
            return entry.kind == "text" and plainly(str(np.ravel(entry.load(key))[0])) in map(plainly, _CHOICES[key])
        if key in NEWER_KEYS and key not in DESIGN_KEYS:  # a workspace may have had these names before they were keys
            sizes = {"target": (n,), "rate_max": (1, m), "gain_max": (1, n, m * n)}
            return entry.kind == "numbers" and size in sizes.get(key, (1,))
        if key in ("num", "den"):
            return "A" not in self.chosen
        if name == key:
            return True
        if key == "B" and self.name("A") == "A":  # or a friction
            rivals = [other for other, entry in self.scopes[-1].items() if other.startswith("B") and _fits_B(entry, n)]
            return size > 1 and _fits_B(entry, n) and not rivals
        if key == "t0":  # or a temperature
            return self.name("tf").startswith("T") or (
                size == 1 and entry.kind == "numbers" and not entry.load(key).any()
            )
        if key in _WEIGHTS:  # or a charge, a radius, a safety factor, a signal
            rows = m if key == "R" else n
            same_habit = self.name("A") == "a" and name != "SF" and shape in ((1, 1), (1, rows), (rows, 1))
            return entry.kind == "numbers" and (same_habit or shape == (rows, rows) != (1, 1))
        return True

    def refuse_if_incomplete(self) -> None:
        if self.chosen.keys() >= {"A", "B"} or self.chosen.keys() >= {"num", "den"}:
            return
        every = {path + name: entry for path, scopes in _walk([self.top]) for name, entry in scopes[-1].items()}
        for path, entry in every.items():
            if entry.kind == "object" and "A" not in self.chosen:
                entry.load(path or "sys")  # which says what to do
        n, words = self.sizes[0], []
        if n > MOST_CHANNELS:
            raise too_large("A")
        squares = sorted(
            (path for path, entry in every.items() if _is_square(entry)), key=lambda path: -math.prod(every[path].shape)
        )
        sizes = {n} if n else {_rows_and_columns(every[path])[0] for path in squares[:8]} - {1} or {1}
        inputs = [path for path, entry in every.items() if any(_fits_B(entry, size) for size in sizes)]
        inputs = sorted(
            set(inputs) - {self.chosen.get("A", ("",))[0]}, key=lambda path: ("b" not in path.lower(), path)
        )
        squares = [path for path in squares if _rows_and_columns(every[path])[0] in sizes]
        fitting = {"A": sorted(squares, key=lambda path: "a" not in path.lower()), "B": inputs}
        for key in (key for key in "AB" if key not in self.chosen):
            listed = ", ".join(
                f"{path} ({' by '.join(map(str, _rows_and_columns(every[path])))})" for path in fitting[key][:8]
            )
            words.append(
                f"{key} is missing. " + (f"These would fit: {listed}." if listed else "No variable would fit.")
            )
        if stranger := ("B" not in self.chosen and _spelt(self.scopes[-1], "B")):
            words.append(
                f"The variable {stranger} may be something else, such as a friction, so it is not taken unasked."
            )
        example = ",".join(f"{key}={(fitting[key] or ['NAME'])[0]}" for key in "AB" if key not in self.chosen)
        raise InputError(f"{' '.join(words)} Say which is which, as in --map {example}.")

    def note_what_is_left(self) -> None:
        """Variables that could change the answer, and are not used."""
        (n, m), taken = self.sizes, {path for path, _ in self.chosen.values()}
        if loose := [
            f"{path} as {key}"
            for key, (path, _) in self.chosen.items()
            if self.name(key) != key and key not in self.names
        ]:
            self.notes.append(
                f"it takes {', '.join(loose)}. To leave one out, pass it as in --map {loose[-1].split()[-1]}=none."
            )
        for prefix, scopes in _walk([self.top]):
            for name, entry in scopes[-1].items():
                if prefix in self.paths:
                    key = _UNDER_OTHER_NAMES.get(plainly(name))
                else:  # in a sibling struct
                    key = name if name in (*_WEIGHTS, "u_max", "x_max") else None
                if prefix + name in taken or not _is_numbers(entry):
                    continue
                if key and key not in self.chosen and key not in self.names:
                    self._pass_over(prefix + name, key)
                elif name == "N" and "N" not in self.names and prefix in self.paths and math.prod(entry.shape) == n * m:
                    self.notes.append(
                        f"the variable {prefix}N is not used: the weights here have no cross term. "
                        "--map N=none says that this is meant."
                    )

    def periods(self) -> list[Period]:
        found = []
        for prefix, scope in reversed(list(zip(self.paths, self.scopes, strict=True))):
            for name, entry in scope.items():
                key = next((key for key in PERIODS if key.lower() == name.lower() and key not in self.names), None)
                if key and entry.kind == "numbers" and math.prod(entry.shape) == 1:
                    value = float(np.real(entry.load(name)).item())
                    found += [Period(prefix + name, value, written=False)] if 0 < value < np.inf or value == -1 else []
        return found


def _descriptor(choice: _Choice, keys: dict[str, Any]) -> None:
    """An `E` may be that of `E x' = A x + B u`, or a modulus, an energy or a list of poles."""
    n, (path, _) = choice.sizes[0], choice.chosen["E"]
    E = np.atleast_2d(keys.pop("E"))
    if E.shape == (n, n) and E.dtype.kind in "fiu" and not np.array_equal(E, np.eye(n)):
        words = (
            f"it has {path}, which may be that of E x' = A x + B u. Pass --map E={path} if so, or --map E=none if not."
        )
        if n > 1 and invertible(E):
            raise InputError(words)
        choice.notes.append(f"{words} It is not used.")


def from_workspace(top: Scope, names: Names, notes: list[str], *, designing: bool) -> dict[str, Any]:
    """The value of each key. Those of `design` alone are not even unpacked for another command."""
    choice = _Choice(top, names, notes)
    choice.refuse_if_incomplete()
    of_model = MODEL in choice.scopes[-1]
    if "E" in choice.chosen and "E" not in names and not of_model:
        entry = choice.chosen["E"][1]
        if not (_is_square(entry) and _rows_and_columns(entry)[0] == choice.sizes[0]):
            del choice.chosen["E"]
    choice.note_what_is_left()
    keys = {key: entry.load(key) for key, (_, entry) in choice.chosen.items() if designing or key not in DESIGN_KEYS}
    if "E" in keys and "E" not in names and not of_model:
        _descriptor(choice, keys)
    periods = [] if of_model and "sample_time" in keys else choice.periods()
    return keys | ({"period": one_period(periods)} if periods else {})
