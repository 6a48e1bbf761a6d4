"""Writes the files of `--out`, so that an interrupted run leaves the earlier ones whole."""

import contextlib
import functools
import math
import os
import secrets
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

from lqrjax.io._bounds import MOST_SAMPLES, MOST_TABLE_ENTRIES, InputError
from lqrjax.io._job import Job, Setting

FILES = ("trajectory.csv", "gains.csv", "report.png", "controller.h", "result.mat", "result.json")


def most_samples(job: Setting) -> int:
    n, m = job.B.shape[-2:]
    return min(MOST_SAMPLES, MOST_TABLE_ENTRIES // (n * m + n + m))


def check_step(job: Setting, dt: float) -> None:
    if not isinstance(job, Job):
        if not dt > 0:
            raise InputError(f"--dt is {dt:g}, but it must be positive.")
        return
    span = job.tf - job.t0
    if not (dt > 0 and span / dt <= most_samples(job) and dt > 4 * math.ulp(max(abs(job.t0), abs(job.tf)))):
        raise InputError(
            f"--dt is {dt:g}, but it must be positive, and give at most {most_samples(job):,} samples. Use "
            f"{1.01 * span / most_samples(job):.3g} or more."
        )


def prepare_folder(folder: Path, source: Path | None) -> None:
    """Make the folder, and refuse now what would fail after the work is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in (folder / name for name in FILES):
            if source is not None and path.exists() and path.samefile(source):
                raise InputError(f"--out would overwrite this input file, as {path}. Choose another folder.")
            if path.is_dir():
                raise InputError(f"--out cannot write {path}, which is a folder. Choose another place.")
    except OSError as error:
        raise InputError(f"--out cannot use {folder} as a folder: {error.strerror}. Choose another.") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"--out may not write in {folder}. Choose another folder.")


def _replace_all(folder: Path, drafts: Mapping[str, Path], mark: str) -> None:
    """All or nothing. An earlier run's file that this run does not write is removed, so that it cannot be taken for
    part of this result. Copies are kept until the end, so that what has been changed can be changed back."""
    undo: list[Callable[[], object]] = []
    try:
        for name in FILES:
            path, copy = folder / name, folder / f".{name}.{mark}.old"
            if existed := path.exists():
                shutil.copy2(path, copy)
            if name in drafts:
                shutil.copyfile(drafts[name], moving := folder / f".{name}.{mark}.new")
                with moving.open("rb+") as file:
                    os.fsync(file.fileno())
                moving.replace(path)
            else:
                path.unlink(missing_ok=True)
            undo.append(
                functools.partial(copy.replace, path) if existed else functools.partial(path.unlink, missing_ok=True)
            )
    except BaseException:
        for step in reversed(undo):
            with contextlib.suppress(OSError):
                step()
        raise


def write_all(folder: Path, writers: Mapping[str, Callable[[BinaryIO], object]], notes: list[str]) -> Path:
    """Write every file aside, and put them in place only when all are complete. Returns the folder that they are in.

    If one cannot be replaced, as on Windows while it is open, the earlier files stay and the new ones get a subfolder.
    """
    mark = secrets.token_hex(4)
    aside = folder / f".{mark}.part"
    try:
        aside.mkdir()
        for name, write in writers.items():
            with (aside / name).open("xb") as file:
                write(file)
        try:
            _replace_all(folder, {name: aside / name for name in writers}, mark)
        except OSError as error:
            kept = aside.rename(folder / f"run-{time.strftime('%Y%m%d-%H%M%S')}-{mark[:4]}")
            blocked = Path(error.filename2 or error.filename or "a file").name
            notes.append(
                f"{blocked} could not be replaced ({error.strerror}); is it open? The earlier files are as they were, "
                f"and this run's are in {kept}."
            )
            return kept
    except OSError as error:
        raise InputError(
            f"--out could not write in {folder}: {error.strerror}. Free some space, or choose another."
        ) from None
    finally:
        shutil.rmtree(aside, ignore_errors=True)
        for leftover in folder.glob(f".*.{mark}.*"):
            with contextlib.suppress(OSError):
                leftover.unlink()
    return folder
