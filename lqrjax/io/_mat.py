"""Reads MATLAB's .mat: finds the plant among the variables or inside a struct, and loads only its keys."""

import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from lqrjax.io._bounds import MOST_ENTRIES, MOST_NESTING, InputError, too_deep, too_large
from lqrjax.io._keys import SAMPLE_TIME, among_variables
from lqrjax.io._mat_layout import CELL, COMPLEX, STRUCT, Layout, Variable

Scope = dict[str, Variable]
RESAVE = "In MATLAB or Octave, save it again with save('plant.mat', 'A', 'B', '-v7')."


def _dense(key: str, value: Any) -> Any:
    if not scipy.sparse.issparse(value):
        return value
    if math.prod(value.shape) > MOST_ENTRIES:
        raise too_large(key)
    if value.format == "csc":
        value.check_format()  # an index out of range would write out of bounds
        if (np.diff(value.indptr) < 0).any():
            raise ValueError(f"{key} has corrupt indices")
    return value.toarray()


def _load(data: bytes) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(io.BytesIO(data))


def _object_error(name: str) -> InputError:
    return InputError(
        f"{name} is a MATLAB object, which only MATLAB can open. For a state-space model, run "
        f"[A, B] = ssdata({name}); save('plant.mat', 'A', 'B', '-v7'). Save names as a cell array: cellstr(names)."
    )


def _value(key: str, variable: Variable, depth: int = 0) -> Any:
    if variable.is_object:
        raise _object_error(key)
    if variable.flags & COMPLEX:
        raise InputError(f"{key} is complex, but only real plants are supported. Save real({key}) if that is meant.")
    if 0 in variable.shape:
        return np.zeros(0)
    if variable.kind == CELL:
        return [_value(key, cell, depth + 1) for cell in variable.cells(key, depth)]
    if variable.kind == STRUCT:
        if key != "structure" or depth:
            raise InputError(f"{key} is a struct, where a matrix is needed. Save the matrix itself under that name.")
        return {name: _value(key, field, depth + 1) for name, field in variable.fields().items()}
    return _dense(key, _load(variable.alone(key))["x"])


def _has_plant(scope: Scope) -> bool:
    names = among_variables(scope)
    return all(key in names and scope[names[key]].kind != STRUCT for key in "AB")


def _plants(scopes: list[Scope], path: str) -> Iterator[tuple[str, list[Scope]]]:
    """Each place that holds A and B, with the scopes that lead to it."""
    if len(scopes) > MOST_NESTING:
        raise too_deep()
    if _has_plant(scopes[-1]):
        yield path, scopes
        if "A" in scopes[-1] or "B" in scopes[-1]:  # a and b alone may be anything, so the search goes on
            return
    for name, variable in scopes[-1].items():
        if variable.kind == STRUCT and math.prod(variable.shape) == 1:
            yield from _plants([*scopes, variable.fields()], f"{path}.{name}".lstrip("."))


def _scopes(top: Scope) -> list[Scope]:
    plants = list(_plants([top], ""))
    plants = [(path, scopes) for path, scopes in plants if "A" in scopes[-1]] or plants
    if len(plants) > 1:
        paths = ", ".join(path or "the top level" for path, _ in plants[:5])
        raise InputError(
            f"A and B appear in several places: {paths}. Save one, with save('plant.mat', '-struct', NAME)."
        )
    if plants:
        return plants[0][1]
    if "A" not in among_variables(top):
        for name, variable in top.items():
            if variable.is_object:
                raise _object_error(name or "sys")
    return [top]


def read_mat(data: bytes, notes: list[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """The value of each key, and the name that it was saved under."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[124:128] in (b"\0\2IM", b"\2\0MI"):
        raise InputError(f"it is a v7.3 (HDF5) file, which is not supported. {RESAVE}")
    if 0 in data[:4]:  # level 4: plain matrices, one after another
        loaded = _load(data)
        names = among_variables(loaded)
        return {key: _dense(key, loaded[name]) for key, name in names.items()}, names
    if data[126:128] not in (b"IM", b"MI"):
        raise InputError(f"it is not in MATLAB's binary format. {RESAVE}")
    *outer, inner = _scopes(Layout(data).variables())
    names = among_variables(inner)
    variables = {key: inner[name] for key, name in names.items()}
    for scope in reversed(outer):  # what the plant's struct lacks may lie beside it
        for key, name in among_variables(scope).items():
            if scope[name].kind == STRUCT and key != "structure":
                continue
            if key not in variables:
                names[key], variables[key] = name, scope[name]
            elif name == key:
                notes.append(f"{key} is both inside and outside the plant's struct. The one inside is used.")
    if SAMPLE_TIME in variables and not variables[SAMPLE_TIME].is_real_number:
        del variables[SAMPLE_TIME]
    return {key: _value(key, variable) for key, variable in variables.items()}, names
