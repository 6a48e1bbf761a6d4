"""Opens a problem file of any format, and gives its keys as they were written."""

from pathlib import Path
from typing import Any

import numpy as np

from lqrjax.io._bounds import MIB, MOST_FILE_BYTES, InputError
from lqrjax.io._keys import SAMPLE_TIME
from lqrjax.io._npz import read_npz
from lqrjax.io._text import read_text

_OTHER_FORMATS = (".m", ".mlx", ".slx", ".mdl", ".py", ".pkl", ".pickle", ".npy", ".csv", ".xlsx", ".yaml", ".yml")


def _contents(path: Path) -> bytes:
    try:
        with path.open("rb") as file:  # a pipe has no size, so the read is bounded too
            data = None if path.stat().st_size > MOST_FILE_BYTES else file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}. Check the path, or run `lqrjax init`.") from None
    if data is None or len(data) > MOST_FILE_BYTES:
        raise InputError(f"it is too large: the limit is {MOST_FILE_BYTES // MIB} MiB. Save only the plant.")
    if not data:
        raise InputError("it is empty. It needs the keys A, B, x0 and tf; `lqrjax init` writes a file to start from.")
    return data


def _without_strangers(values: dict[str, Any], names: dict[str, str], notes: list[str]) -> dict[str, Any]:
    """Drop what only looks like a key. In a workspace, `r` is more often a radius than a weight."""
    sample_time = np.asarray(values.pop(SAMPLE_TIME, 0))
    if sample_time.size == 1 and sample_time.dtype.kind in "fiu" and sample_time.item() != 0:
        notes.append(
            f"it has {names[SAMPLE_TIME]} = {sample_time.item():g}, but A and B are taken to be in continuous time. "
            "If they were sampled, convert them with d2c first."
        )
    for key in "QR":
        stranger = names.get(key) == key.lower() and (names.get("A"), names.get("B")) == ("A", "B")
        if stranger and isinstance(values[key], np.ndarray) and values[key].size == 1:
            notes.append(f"the variable {names[key]} is not taken as the weight {key}. If it is that, name it {key}.")
            del values[key]
    return {key: value for key, value in values.items() if not (isinstance(value, np.ndarray) and value.size == 0)}


def read_file(path: Path, notes: list[str]) -> dict[str, Any]:
    """The keys of a file. Its first bytes say what it is or, failing that, its suffix. Doubts go to `notes`."""
    data, suffix = _contents(path), path.suffix.lower()
    is_zip, is_mat = data.startswith(b"PK\x03\x04"), data.startswith(b"MATLAB ")
    if suffix in _OTHER_FORMATS:
        raise InputError(f"{suffix} files are not read or run. Save A and B as .mat or .npz, or write TOML or JSON.")
    if not (is_zip or is_mat or suffix in (".npz", ".mat")):
        return read_text(data, suffix, notes)
    try:
        if is_zip or (suffix == ".npz" and not is_mat):
            values, names = read_npz(data)
        else:
            from lqrjax.io._mat import read_mat  # SciPy is slow to load

            values, names = read_mat(data, notes)
    except InputError:
        raise
    except Exception as error:  # on a damaged file, zipfile, zlib, NumPy and SciPy raise almost anything
        cause = str(error)[:100] or type(error).__name__
        raise InputError(f"it is damaged, or not a .mat or .npz file ({cause}). Save or copy it again.") from None
    return _without_strangers(values, names, notes)
