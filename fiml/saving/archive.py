"""The container: a zip archive of one JSON document, and a .npy file for each array in that document."""

import contextlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fiml import __version__
from fiml.common import limits
from fiml.common.errors import FimlError
from fiml.common.output import write_whole
from fiml.numerics.arrays import Array

FORMAT, VERSION = "fiml fit", 1
DOCUMENT = "fit.json"
ARRAY = "$npy"  # the one key of an object that stands for an array, whose value names the array's file
NUMBERS = "biufmM"  # the kinds of array that are read: none holds objects
SMALL = 20_000_000  # bytes to which any file may unpack, however well it is compressed
NAME_STARTS = 30  # where a zip archive has the name of its first member


class Damaged(Exception):
    """What is wrong with a file's contents. `damage_named` turns it into an error that names the file."""


def require(holds: object, problem: str) -> None:
    if not holds:
        raise Damaged(problem)


@contextlib.contextmanager
def damage_named(title: str) -> Iterator[None]:
    """Report contents that are absent or of the wrong form as a damaged file."""
    try:
        yield
    except FimlError:
        raise
    except KeyError as error:
        raise FimlError(f"{title} is damaged: it lacks {error}. Use another copy, or fit the model again.") from error
    except (
        *(Damaged, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
        *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
    ) as error:
        reason = str(error).partition("\n")[0].rstrip(".")[:200] or "a part of it ends early"
        raise FimlError(f"{title} is damaged: {reason}. Use another copy, or fit the model again.") from error


def write_archive(path: str | os.PathLike[str], document: Mapping[str, Any]) -> None:
    """Write the document whole or not at all, and only if `read_archive` would accept its size."""
    arrays: dict[str, bytes] = {}
    content = _without_arrays({"format": FORMAT, "version": VERSION, "fiml": __version__, **document}, "", arrays)
    members = {DOCUMENT: json.dumps(content, indent=1, allow_nan=False).encode(), **arrays}
    sizes = {name: len(member) for name, member in members.items()}
    if problem := _too_large(sizes, sum(sizes.values())):
        raise FimlError(f"The fit is too large to save: {problem}. Try columns=[], and an index of plain numbers.")
    packed = _zipped(members, zipfile.ZIP_DEFLATED)
    write_whole(path, _zipped(members, zipfile.ZIP_STORED) if _too_large(sizes, len(packed)) else packed)


def _without_arrays(value: Any, place: str, arrays: dict[str, bytes]) -> Any:
    """The value in JSON's terms. Each array is moved to `arrays`, and a number that is not finite becomes null."""
    if isinstance(value, np.ndarray):
        with io.BytesIO() as file:
            np.save(file, value, allow_pickle=False)
            arrays[name := f"{place[1:]}.npy"] = file.getvalue()
        return {ARRAY: name}
    if isinstance(value, Mapping):
        return {key: _without_arrays(part, f"{place}/{key}", arrays) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(part, f"{place}/{number}", arrays) for number, part in enumerate(value)]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _zipped(members: Mapping[str, bytes], method: int) -> bytes:
    with io.BytesIO() as file:
        with zipfile.ZipFile(file, "w") as archive:
            for name, member in members.items():
                entry = zipfile.ZipInfo(name)  # it has no date, so that one fit always gives the same bytes
                entry.external_attr = 0o644 << 16
                archive.writestr(entry, member, method, compresslevel=1)
        return file.getvalue()


def _too_large(sizes: Mapping[str, int], packed: int) -> str:
    """Say which limit these members' sizes pass, in a file of `packed` bytes; or nothing, if they pass none."""
    total = sum(sizes.values())
    if total > limits.SAVED_BYTES:
        return f"it holds {total:,} bytes, and the limit is {limits.SAVED_BYTES:,}"
    if sizes[DOCUMENT] > limits.SAVED_TEXT_BYTES:
        return f"its text takes {sizes[DOCUMENT]:,} bytes, and the limit is {limits.SAVED_TEXT_BYTES:,}"
    if total > max(SMALL, limits.SAVED_EXPANSION * packed):
        return f"its {packed:,} bytes would become {total:,}, and the limit is {limits.SAVED_EXPANSION} times as many"
    return ""


def read_archive(path: str | os.PathLike[str], title: str) -> dict[str, Any]:
    """Read the document with its arrays. Sizes are checked before anything is unpacked."""
    try:
        with Path(path).open("rb") as file, damage_named(title), _opened(file, title) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
            if problem := _too_large(sizes, os.fstat(file.fileno()).st_size):
                raise FimlError(f"{title} is too large when unpacked: {problem}. fiml writes no such file.")
            document = json.loads(_member(archive, DOCUMENT))
            _check_version(document, title)
            return _with_arrays(document, archive, set())
    except OSError as error:
        raise FimlError(f"Could not read {title}: {error.strerror or error}.") from error


def _opened(file: IO[bytes], title: str) -> zipfile.ZipFile:
    head = file.read(NAME_STARTS + len(DOCUMENT))
    starts_as_ours = b"PK\x03\x04".startswith(head[:4]) and DOCUMENT.encode().startswith(head[NAME_STARTS:])
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        if starts_as_ours:
            state = "cut short, or damaged at its end" if head else "empty"
            raise FimlError(f"{title} is {state}. Copy it again, or save the fit again.") from None
        raise _foreign(title) from None
    if DOCUMENT not in archive.namelist():
        require(not starts_as_ours, f"its list of contents lacks {DOCUMENT}")
        raise _foreign(title)
    return archive


def _foreign(title: str) -> FimlError:
    return FimlError(
        f'{title} is not a saved fit. load() opens what fit.save("study.fiml") writes; for a table of estimates, use '
        "from_estimates(), and for data, read()."
    )


def _check_version(document: Any, title: str) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(title)
    version = document["version"]
    require(type(version) is int and version >= 1, f"its version is {version!r}")
    if version > VERSION:
        raise FimlError(
            f"{title} is in version {version} of the format, from a later release (fiml {document.get('fiml')}). This "
            f"one, fiml {__version__}, reads up to version {VERSION}. Upgrade fiml to open it."
        )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    require(name in archive.namelist(), f"it lacks {name}")
    entry = archive.getinfo(name)
    # With any other method, or with no size given to read(), zipfile would unpack more than the entry declares.
    require(entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), f"{name} is packed by another method")
    require(entry.header_offset >= 0, f"{name} starts before the file does")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)


def _with_arrays(value: Any, archive: zipfile.ZipFile, read: set[str]) -> Any:
    if isinstance(value, list):
        return [_with_arrays(part, archive, read) for part in value]
    if not isinstance(value, dict):
        return value
    if list(value) != [ARRAY]:
        return {key: _with_arrays(part, archive, read) for key, part in value.items()}
    require((name := value[ARRAY]) not in read, f"it uses {name} twice")
    read.add(name)
    return _array(_member(archive, name), name)


def _array(content: bytes, name: str) -> Array:
    """Read a .npy file, once its header is known to promise just as many numbers as the file holds."""
    with io.BytesIO(content) as file:
        require(np.lib.format.read_magic(file) == (1, 0), f"{name} is in another version of NumPy's format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        require(dtype.kind in NUMBERS, f"{name} holds something other than numbers")
        promised, held = math.prod(shape) * dtype.itemsize, len(content) - file.tell()
        require(
            promised <= held, f"{name} is too large when unpacked, with {promised:,} bytes declared and {held:,} held"
        )
        require(promised == held, f"{name} holds more than its header declares")
        file.seek(0)
        return np.load(file, allow_pickle=False)


def shaped(array: Any, what: str, kinds: str, *shape: int | None) -> Array:
    """Return a saved array if it is of one of NumPy's `kinds` and has this shape, in which None stands for any size."""
    require(isinstance(array, np.ndarray) and array.dtype.kind in kinds, f"{what} are of the wrong type")
    fits = array.ndim == len(shape) and all(size in (None, own) for size, own in zip(shape, array.shape, strict=True))
    require(fits, f"{what} have the wrong shape")
    return array


def coded(array: Any, what: str, count: int, labels: int) -> Array:
    """Return `count` saved codes, each of which is the place of one of so many labels, or -1 for none."""
    codes = shaped(array, what, "i", count)
    require(((codes >= -1) & (codes < labels)).all(), f"{what} are out of range")
    return codes.astype(int)


def texts(values: Any, what: str) -> list[str]:
    require(isinstance(values, list) and all(isinstance(value, str) for value in values), f"{what} are not text")
    return values
