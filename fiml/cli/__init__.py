"""The command line. Nothing heavy is imported until a command runs."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from fiml.cli.arguments import BAD_INPUT, INTERNAL_ERROR, build_parser
from fiml.common.errors import FimlError, FimlWarning

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    try:
        if argv is None:  # a process of its own, in which importing makes much that lasts and little garbage
            gc.set_threshold(100_000)
        from fiml.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", FimlWarning)
            warnings.showwarning = _show_warning
            return int(getattr(commands, arguments.command.replace("-", "_"))(arguments))
    except FimlError as error:
        return _failure(f"error: {error}", BAD_INPUT)
    except MemoryError:
        return _failure("error: There is not enough memory. Try fewer variables, draws or replications.", BAD_INPUT)
    except KeyboardInterrupt:
        return _failure("interrupted", INTERRUPTED)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if os.environ.get("FIML_DEBUG"):
            raise
        advice = "This is a fault in fiml. Set FIML_DEBUG=1 to see where, and please report it."
        return _failure(f"internal error: {type(error).__name__}: {error}\n{advice}", INTERNAL_ERROR)


def _failure(message: str, code: int) -> int:
    print(f"fiml: {message}", file=sys.stderr)
    return code


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"fiml: warning: {message}", file=sys.stderr)
