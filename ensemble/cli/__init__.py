"""The `ensemble` command: one subcommand per question.

A subcommand is a module with `register(commands)` and `run(args)`. Modules here import JAX,
xarray and Matplotlib only inside functions, so that `--help` answers at once.
"""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

import ensemble as en
from ensemble.cli import (
    _attractors,
    _basins,
    _bifurcations,
    _boundaries,
    _conditions,
    _cycles,
    _equilibria,
    _fit,
    _info,
    _map,
    _models,
    _portrait,
    _report,
    _reproduce,
    _risk,
    _sensitivity,
    _simulate,
)
from ensemble.cli._inputs import check_text_model, fault_in_model_file

__all__ = ["main"]

_SUBCOMMANDS = (
    _models,
    _report,
    _equilibria,
    _map,
    _conditions,
    _simulate,
    _risk,
    _portrait,
    _attractors,
    _basins,
    _bifurcations,
    _boundaries,
    _cycles,
    _sensitivity,
    _fit,
    _reproduce,
    _info,
)
_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code: 0, 2 for bad input, or 130 after Ctrl-C.

    `reproduce` returns 1 if a value disagrees with its paper.

    >>> main(["models", "stage_refuge"])
    stage_refuge
    Beay and Saija (2020), ...
    0
    """
    args = argparse.Namespace(own_process=argv is None, has_noise=False)
    if args.own_process:
        # Imports make a million objects that last. Searching them for garbage, on the way and
        # again at the exit, would take a sixth of a short command's time.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        _parser().parse_args(argv, args)
        check_text_model(getattr(args, "model", None))
        with warnings.catch_warnings(), ExitStack() as args.cleanup:
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            code = args.run(args) or 0
        _note_unused_noise(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # As in `ensemble models | head`. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        fault = fault_in_model_file(error, getattr(args, "model", None))
        if not fault and not isinstance(error, ValueError | TypeError | MemoryError | OSError):
            raise
        _tell(f"error: {fault or str(error) or type(error).__name__}")
        return _BAD_INPUT
    return code


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ensemble",
        description="Run a population model over many parameter sets.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ensemble {en.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.register(commands)
    return parser


def _note_unused_noise(args: argparse.Namespace) -> None:
    """End the summary. `conditions` has none, and says this in its own note."""
    uses_noise = getattr(args, "uses_noise", False) or getattr(args, "replicates", None)
    if args.has_noise and not uses_noise and not getattr(args, "quiet", True):
        print(
            "The noise was left out: only the deterministic part was used. "
            "'risk' and 'simulate --replicates' use it."
        )


def _tell(message: str) -> None:
    print("ensemble:", *message.split(), file=sys.stderr)
