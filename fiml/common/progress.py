"""A progress display for work whose length is not known beforehand."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

PATIENCE = 2.0  # seconds before anything is shown

_WATCHED = ContextVar("watched", default=False)


def is_interactive() -> bool:
    """Whether a person is watching. A script may import ipykernel too, so only a running kernel counts."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def working(title: str, wanted: bool = True) -> Iterator[None]:
    """Show the title and the elapsed time in a terminal or notebook, and clear the line when the work ends."""
    if not wanted or _WATCHED.get() or not is_interactive():
        yield
        return
    done, token = threading.Event(), _WATCHED.set(True)
    clock = threading.Thread(target=_show_time, args=(title, done), daemon=True)
    clock.start()
    try:
        yield
    finally:
        _WATCHED.reset(token)
        done.set()
        clock.join()


def _show_time(title: str, done: threading.Event) -> None:
    if done.wait(PATIENCE):
        return
    from tqdm import tqdm

    with tqdm(desc=title, initial=round(PATIENCE), bar_format="{desc}: {n} s (Ctrl-C stops it)", leave=False) as line:
        while not done.wait(1):
            line.update()
