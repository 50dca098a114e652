"""The command line. Nothing heavy is imported until a command runs."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from fiml.cli.arguments import BAD_INPUT, INTERNAL_ERROR, build_parser
from fiml.common.errors import FimlError, FimlWarning
from fiml.common.lavaan_spellings import answer_lavaan

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    arguments, unknown = parser.parse_known_args(argv)
    try:
        if unknown:
            words = [part for word in unknown for part in word.split("=", 1)]
            answer_lavaan({flag[2:]: value for flag, value in pairwise([*words, ""]) if flag.startswith("--")}, ())
            parser.error(f"unrecognized arguments: {' '.join(unknown)}")
        if argv is None:  # run as a program: imports make many lasting objects, so collect garbage less often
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
