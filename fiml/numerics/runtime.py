"""How the library runs JAX: in float64, in a scope of its own, with compiled code kept on disk."""

import contextlib
import hashlib
import os
import platform
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fiml.common.errors import FimlError
from fiml.common.output import write_whole
from fiml.numerics import unstable_jax
from fiml.numerics.arrays import Array

CACHE_FORMAT = b"fiml compiled kernel, version 1\n"
CACHE_BYTES = 50_000_000
DIGEST_BYTES = 32
CALLS_AHEAD = 3
MOST_PROGRAMS = 64  # in memory, at about 5 MB each


@contextlib.contextmanager
def jax_scope() -> Iterator[None]:
    """Apply the library's JAX settings, such as float64, to this thread alone, so that the user's stay unchanged."""
    _refuse_a_fork()
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision("highest"),
        jax.default_device(_processor()),
        jax.debug_nans(False),  # NaN is how a trial step reports that it left the parameter space
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@cache
def _processor() -> Any:
    return jax.devices("cpu")[0]


@cache
def _first_process() -> int:
    return os.getpid()


def _refuse_a_fork() -> None:
    """Raise an error in a process forked after JAX started, which would wait for JAX's lost threads for ever."""
    if _first_process() != os.getpid():
        raise FimlError(
            "This needs JAX, which cannot run in a process that was forked after JAX had started. Give the pool "
            'mp_context=multiprocessing.get_context("spawn").'
        )


class Kernel:
    """A JAX function of NumPy arrays, compiled once for each set of shapes.

    With a name, which only the library's own functions may have, it is kept on disk. JAX's own disk cache is a global
    setting, and still traces the function in every process.
    """

    def __init__(self, function: Callable[..., Any], name: str = "") -> None:
        self._function, self._name = function, name
        self.compilations = 0

    def map(self, calls: Iterable[tuple[Array, ...]]) -> Iterator[list[Array]]:
        """Yield the result of each call in order.

        JAX runs a few calls ahead while the caller handles the last result.
        """
        pending: deque[Any] = deque()
        for arrays in calls:
            pending.append(self._start(arrays))
            if len(pending) > CALLS_AHEAD:
                yield _fetched(pending.popleft())
        for results in pending:
            yield _fetched(results)

    def _start(self, arrays: tuple[Array, ...]) -> Any:
        _refuse_a_fork()
        shapes = tuple((array.shape, array.dtype.char) for array in arrays)
        with _PROGRAMS_LOCK:
            program = _PROGRAMS.pop((self, shapes), None)
            if program is None:
                with jax_scope():
                    program = self._load_or_compile(shapes, arrays)
            _PROGRAMS[self, shapes] = program
            while len(_PROGRAMS) > MOST_PROGRAMS:
                del _PROGRAMS[next(iter(_PROGRAMS))]
        # Of the settings in jax_scope, only these matter to code that is already compiled.
        with (
            jax.enable_x64(True),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.disable_jit(False),
            jax.transfer_guard("allow"),
        ):
            return program(*arrays)

    def _load_or_compile(self, shapes: tuple[Any, ...], arrays: tuple[Array, ...]) -> Any:
        path = None
        # Whatever is wrong with the cache, compiling again is the cure.
        with contextlib.suppress(Exception):
            path = self._cache_file(shapes)
            if path and (loaded := unstable_jax.deserialized(_read_entry(path), _processor())):
                return loaded
        # JAX keeps what it traced for as long as the function lives, so it gets one that dies here.
        compiled = jax.jit(lambda *traced: self._function(*traced)).lower(*arrays).compile()
        self.compilations += 1
        if path and (payload := unstable_jax.serialized(compiled)):
            with contextlib.suppress(Exception):
                _write_entry(path, payload)
        return compiled

    def _cache_file(self, shapes: tuple[Any, ...]) -> Path | None:
        folder, compiler = cache_folder(), unstable_jax.compiler_state()
        if folder is None or compiler is None or not self._name:
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        key = repr((self._name, _source_digest(), shapes, compiler, _platform()))
        return folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"


# Every kernel's compiled code, from the least to the most recently used.
_PROGRAMS: dict[tuple[Kernel, tuple[Any, ...]], Any] = {}
_PROGRAMS_LOCK = threading.RLock()


def _fetched(results: Any) -> list[Array]:
    with jax.transfer_guard("allow"):
        return [np.asarray(result) for result in results]


def cache_folder() -> Path | None:
    """Return the folder for compiled code: FIML_CACHE if set, else the system's usual one.

    It is None if that is `off`.
    """
    setting = os.environ.get("FIML_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    if setting:
        return Path(setting)
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual) / "fiml"


@cache
def _source_digest() -> str:
    """Hash the source of the whole library, since a kernel calls functions from many of its files."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


@cache
def _platform() -> tuple[str, ...]:
    """Describe what compiled code depends on besides JAX. Clusters share home folders between unlike processors."""
    features = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    flags = os.environ.get("XLA_FLAGS", "")
    return sys.version, platform.machine(), features, flags


def _digest(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read_entry(path: Path) -> bytes:
    # An entry is executable code, so only this user's own are trusted.
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(path)
    content = path.read_bytes().removeprefix(CACHE_FORMAT)
    digest, payload = content[:DIGEST_BYTES], content[DIGEST_BYTES:]
    if digest != _digest(path, payload):
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return payload


def _write_entry(path: Path, payload: bytes) -> None:
    write_whole(path, CACHE_FORMAT + _digest(path, payload) + payload, mode=0o600)
    total = 0
    for entry in sorted(path.parent.glob("*.kernel"), key=lambda entry: -entry.stat().st_mtime):
        total += entry.stat().st_size
        if total > CACHE_BYTES:
            entry.unlink(missing_ok=True)
