"""Saving verified output in a folder, with a folder in it for each install."""

import hashlib
import os
from contextlib import ExitStack
from pathlib import Path

from keyturn import files
from keyturn.errors import BadInput
from keyturn.ops.retrieve import Retrieved
from keyturn.protocol import limits


def save(retrieved: Retrieved, top: Path) -> Path:
    """Write both streams to `top/<installId>/`, and return that folder. Raises BadInput.

    A file that is there already is left as it is, and must hold the same bytes.
    """
    folder = top / retrieved.integrity.install_id
    blobs = retrieved.payloads.blobs()
    try:
        missing = [stream for stream in blobs if not os.path.lexists(folder / stream)]
        for stream in blobs.keys() - missing:
            _check_is_the_same(folder / stream, blobs[stream].sha256)
        files.make_directories(folder)
        with ExitStack() as stack:
            staged = {stream: stack.enter_context(files.staged(folder)) for stream in missing}
            for stream, file in staged.items():
                while piece := retrieved.streams[stream].read(limits.MIB):
                    file.write(piece)
            for stream, file in staged.items():
                file.replace(folder / stream)
    except OSError as error:
        raise BadInput(f"cannot write in {folder}: {error.strerror}. Check --save.") from None
    return folder


def _check_is_the_same(path: Path, sha256: str) -> None:
    with files.open_without_waiting(path) as file:
        found = hashlib.sha256()
        while piece := file.read(limits.MIB):
            found.update(piece)
    if found.hexdigest() != sha256:
        raise BadInput(
            f"{path} holds other output, and is left as it is. Give --save a new folder."
        )
