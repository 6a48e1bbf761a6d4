"""Writes the files of `--out`, so that an interrupted run leaves the earlier ones whole."""

import contextlib
import math
import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import BinaryIO

from lqrjax.io._bounds import MOST_SAMPLES, MOST_TABLE_ENTRIES, InputError
from lqrjax.io._job import Job, Setting

FILES = ("trajectory.csv", "gains.csv", "report.png", "result.json")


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


def write_all(folder: Path, writers: Mapping[str, Callable[[BinaryIO], object]]) -> None:
    """Write every file under another name, and rename them only when all are complete.

    An earlier run's file that this run does not write is removed, so that it cannot be taken for part of this result.
    """
    drafts = {name: folder / f".{name}.{secrets.token_hex(4)}.part" for name in writers}
    try:
        for name, draft in drafts.items():
            with draft.open("xb") as file:
                writers[name](file)
                file.flush()
                os.fsync(file.fileno())
        for name in FILES:
            if name in drafts:
                drafts[name].replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"--out could not write in {folder}: {error.strerror}. Close or move the files.") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
