"""Turn arguments into a Model and the parameter sets to run it at."""

from __future__ import annotations

import argparse
import dataclasses
import keyword
import re
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import ensemble as en
from ensemble._names import unknown
from ensemble.cli._options import by_name

if TYPE_CHECKING:
    from ensemble.model import Model
    from ensemble.space import Space


def model_from(args: argparse.Namespace) -> Model:
    """MODEL, with --nonnegative and --set applied."""
    model = find_model(args.model)
    args.has_noise = model._is_noisy
    fixed, swept = by_name(args.set, "--set"), dict(getattr(args, "sweep", None) or ())
    if args.nonnegative is not None:
        model = dataclasses.replace(model, nonnegative=args.nonnegative, _proof=None)
    elif model._may_turn_negative(fixed | swept):
        print(
            "At these values a state can fall below zero, so the states are taken to have either "
            "sign. If they are populations, add --nonnegative.",
            file=sys.stderr,
        )
        model = dataclasses.replace(model, nonnegative=False)
    model = model.replace(fixed)
    if args.own_process and not getattr(args, "scheduler", None):
        do_without_dask()
    return model


def do_without_dask() -> None:
    """xarray would import Dask to check for its arrays, which takes longer than a small map."""
    if not sys.modules.keys() & {"dask", "xarray"}:
        sys.modules.update(dict.fromkeys(["dask", "distributed"]))  # type: ignore[arg-type]


def space_from(args: argparse.Namespace, model: Model) -> Space | None:
    """The space of --sweep or --table, if either was given."""
    from ensemble.space import checked

    if not args.table and not args.sweep:
        return None
    given = en.table(args.table) if args.table else en.grid(by_name(args.sweep, "--sweep"))
    if args.table and args.output and args.output.exists() and args.output.samefile(args.table):
        raise ValueError(f"{args.output} holds the table. Choose another name for the result.")
    space = checked(model, given)
    _check_not_fixed(args, model, space._values)
    return space


def _check_not_fixed(args: argparse.Namespace, model: Model, names: Iterable[str]) -> None:
    """Refuse a --set that varying `names` would override entirely, however either is spelt."""
    varied = {int(at) for name in names for at in model._locate(name).flat}
    for name, _ in args.set:
        if varied.issuperset(model._locate(name).flat):
            raise ValueError(f"{name!r} is both varied and fixed by --set. Drop one of the two.")


def diagram_from(args: argparse.Namespace) -> tuple[Model, str, tuple[float, float]]:
    """The model, parameter and range of a diagram, checked against --set and --state."""
    model, (name, span) = model_from(args), args.sweep[0]
    _check_not_fixed(args, model, [name])
    if args.state is not None and args.state not in model.states:
        raise ValueError(f"There is no state {args.state!r}. Choose from {list(model.states)}.")
    return model, name, span


def check_text_model(spec: str | None) -> None:
    """Report a mistake in an .ode file now, before a subcommand spends seconds on its imports."""
    if spec and _is_text(spec):
        from ensemble.text.reading import checked, source_in

        checked(source_in(spec))


def _is_text(spec: str) -> bool:
    return spec.casefold().endswith((".ode", ".ode.txt"))  # Notepad adds the second ending.


def find_model(spec: str) -> Model:
    """Load an .ode file, look up a catalog name, or load file.py:name."""
    if _is_text(spec):
        return en.load(spec)
    path, name = _split(spec)
    if path is None:
        from ensemble.models import catalog

        if name not in catalog:
            raise unknown(name, list(catalog), "model")
        return catalog[name]

    namespace = _run_file(path)
    found = {key: value for key, value in namespace.items() if isinstance(value, en.Model)}
    if name in found:
        return found[name]
    if not found:
        raise ValueError(f"{path} defines no Model. Add one: model = en.Model(rhs, states, params)")
    choices = " or ".join(f"{path}:{key}" for key in found)
    cause = f"{path} has no Model named {name!r}" if name else "The model's name is missing"
    raise ValueError(f"{cause}. Write {choices}.")


def fault_in_model_file(error: BaseException, spec: str | None) -> str | None:
    """Describe an error that arose in the user's file, with its line. None for any other."""
    path, _ = _split(spec or "")
    if path is None:
        return None
    filename = str(path.absolute())
    if isinstance(error, SyntaxError) and error.filename == filename:
        fault = f"{path}, line {error.lineno}: {type(error).__name__}: {error.msg}"
        return fault + _hint_for_keyword(error)
    # The library rewords some errors from `rhs`. Their line is in the cause.
    cause: BaseException | None = error
    while cause is not None:
        for frame in reversed(traceback.extract_tb(cause.__traceback__)):
            if frame.filename == filename:
                return f"{path}, line {frame.lineno}: {type(error).__name__}: {error}"
        cause = cause.__cause__
    return None


def _hint_for_keyword(error: SyntaxError) -> str:
    """Python stops at the `lambda` of `p.lambda`, and says only that the syntax is invalid."""
    for found in re.finditer(r"\b([^\W\d]\w*)\.(\w+)", error.text or ""):
        owner, name = found.groups()
        if keyword.iskeyword(name):
            return f'. Python reserves the word {name!r}, so write {owner}["{name}"].'
    return ""


def _split(spec: str) -> tuple[Path | None, str]:
    if spec.endswith(".py"):
        return Path(spec), ""
    file, _, name = spec.rpartition(":")
    return (Path(file), name) if file else (None, spec)


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(
            f"There is no file {path}. MODEL is an .ode file, a catalog name or file.py:name."
        )
    module = ModuleType("_ensemble_model_file")
    module.__file__ = str(path.absolute())
    # As under `python file.py`, it may import its neighbours. Last, so they shadow nothing.
    sys.path.append(str(path.absolute().parent))
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec", dont_inherit=True), vars(module))
    except SystemExit as error:
        raise ValueError(
            'The file exits when loaded. Put its script under `if __name__ == "__main__":`.'
        ) from error
    finally:
        del sys.modules[module.__name__]
    return vars(module)
