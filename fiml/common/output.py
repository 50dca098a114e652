"""Writing a file whole or not at all."""

import os
import stat
import uuid
from pathlib import Path

from fiml.common.errors import FimlError


def write_whole(path: str | os.PathLike[str], content: str | bytes, mode: int | None = None) -> None:
    """Write beside the target and then rename, so that a failure leaves the old file as it was."""
    if isinstance(content, str) and Path(path).suffix.lower() == ".fiml":
        raise FimlError(f"{str(path)!r} is a name for a saved fit, and this is a table or a report. Choose another.")
    data = content.encode() if isinstance(content, str) else content
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be replaced
            Path(path).write_bytes(data)
        else:
            _replace(Path(path).resolve(), data, mode)
    except OSError as error:
        raise FimlError(
            f"Could not write {str(path)!r}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from error


def _replace(target: Path, data: bytes, mode: int | None) -> None:
    if mode is None and target.exists():
        if not os.access(target, os.W_OK):
            raise PermissionError("the file is read-only")
        mode = stat.S_IMODE(target.stat().st_mode)
    draft = target.with_name(f".fiml-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if mode is not None:
                draft.chmod(mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
