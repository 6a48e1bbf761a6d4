"""Reads NumPy's .npz. Only the arrays that are keys are unpacked, and nothing is unpickled."""

import io
import math
import zipfile
from typing import Any

import numpy as np

from lqrjax.io._bounds import MIB, MOST_ENTRIES, MOST_UNPACKED_BYTES, InputError, too_large
from lqrjax.io._keys import among_variables


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, key: str) -> Any:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the others unpack without a bound
        raise InputError(f"{key} is compressed in a way that NumPy does not use. Save it again with numpy.savez.")
    with archive.open(member) as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
        if dtype.hasobject:
            raise InputError(
                f"{key} is a pickled Python object, which is never loaded. Save it as a plain array of numbers or "
                "strings; for a sparse matrix, use its .toarray()."
            )
        if math.prod(shape) > MOST_ENTRIES or math.prod(shape) * dtype.itemsize > 16 * MOST_ENTRIES:
            raise too_large(key)
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def read_npz(data: bytes) -> tuple[dict[str, Any], dict[str, str]]:
    """The value of each key, and the name that it was saved under."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        names = among_variables(members)
        if "A" not in names and "arr_0" in members:
            raise InputError("its arrays have no names, so A is missing. Save them with numpy.savez(file, A=A, B=B).")
        for key, name in names.items():
            if members[name].file_size > MOST_UNPACKED_BYTES:
                raise InputError(f"{key} is too large: it unpacks past the limit of {MOST_UNPACKED_BYTES // MIB} MiB.")
        return {key: _array(archive, members[name], key) for key, name in names.items()}, names
