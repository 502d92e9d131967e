"""The file itself. docs/file-format.md describes the format."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from osmee._version import __version__
from osmee.common.errors import OsmeeError
from osmee.storage import version_1, version_2, version_3
from osmee.storage.codec import Encoder, decode
from osmee.storage.portable import read_array
from osmee.storage.schema import from_document, to_document

S = TypeVar("S", bound="Stateful")

FORMAT_VERSION = 4
_MANIFEST = "model.json"


def _write(record: Any, file: IO[bytes]) -> None:
    encoder = Encoder()
    document = encoder.encode(to_document(record))
    try:
        decode(document, encoder.arrays)
    except Exception as error:  # another library's constructor may raise anything
        raise OsmeeError(
            f"The model cannot be saved: its row labels or a variable of its formula could not be "
            f"read back ({error}). Use plain labels, as with reset_index(drop=True), and fit again."
        ) from error
    manifest = {
        "format": "osmee",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "arrays": len(encoder.arrays),
        **document,
    }
    with zipfile.ZipFile(file, "w") as archive:
        # ZipInfo's fixed date makes the same model give the same bytes.
        text = json.dumps(manifest, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(encoder.arrays):
            entry = zipfile.ZipInfo(f"arrays/{number}.npy")
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _read(file: IO[bytes], name: str) -> Any:
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != "osmee":
                raise ValueError("it is another program's file")
            if manifest["version"] > FORMAT_VERSION:
                raise OsmeeError(
                    f"{name} has format version {manifest['version']}, which is newer than this "
                    f"osmee {__version__} can read (version {FORMAT_VERSION}). Upgrade osmee."
                )
            members = (archive.read(f"arrays/{n}.npy") for n in range(manifest["arrays"]))
            arrays = [*map(read_array, members)]
        if manifest["version"] == 1:
            document = version_1.migrate(manifest["state"], arrays)
        else:
            document = decode(manifest, arrays)
        if manifest["version"] <= 2:
            document = version_2.migrate(document)
        if manifest["version"] <= 3:
            document = version_3.migrate(document)
        return from_document(document)
    except (OsmeeError, MemoryError):
        raise
    except Exception as error:  # damage can surface as almost any exception
        raise OsmeeError(
            f"{name} is truncated, damaged or not a saved osmee model ({error}). Copy or save it "
            "again. A pickled model is opened with pickle.load."
        ) from error


def write_file(record: Any, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir() or (
        os.fspath(path).endswith(("/", os.sep)) and not target.is_dir()
    ):
        raise FileNotFoundError(f"Cannot save to {path}: the folder does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Add a file name to it.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            _write(record, file)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read_file(path: str | os.PathLike[str]) -> Any:
    with open(path, "rb") as file:
        return _read(file, os.fspath(path))


class Stateful:
    """This is an object whose whole state is one record, which pickling and copying go through."""

    #: The caller's data, in which a later call may look up a column of groups. It is never saved.
    _data: Any = None

    def __init__(self, state: Any) -> None:
        self._state = state

    def __getstate__(self) -> bytes:
        buffer = io.BytesIO()
        _write(self._state, buffer)
        return buffer.getvalue()

    def __setstate__(self, state: bytes) -> None:
        self._state = _read(io.BytesIO(state), "The pickled model")

    def __copy__(self: S) -> S:
        return type(self)(self._state)

    def __deepcopy__(self: S, memo: dict[int, Any]) -> S:
        """Copy the object.

        A copy stays in this process, so may share what a file could not hold.
        """
        encoder = Encoder(borrowed=[])
        document = encoder.encode(to_document(self._state))
        arrays = [array.copy() for array in encoder.arrays]
        return type(self)(from_document(decode(document, arrays, encoder.borrowed)))
