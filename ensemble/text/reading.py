"""Read and check a text, and only then load JAX to make its Model."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble import events
from ensemble._tables.delimited import decoded
from ensemble.text import limits
from ensemble.text.lowering import System, system_of
from ensemble.text.names import check_names
from ensemble.text.positivity import holds_over, stays_nonnegative
from ensemble.text.program import History, Program, Step, program
from ensemble.text.source import Source
from ensemble.text.statements import statements_of

if TYPE_CHECKING:
    from ensemble.model import Model

_MOST_WARNINGS = 10


def load(path: str | os.PathLike[str], **model_keywords: Any) -> Model:
    """Read a model from a file in XPPAUT's `.ode` format. It is named after the file.

    The keywords and the errors are those of `parse`.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "decay.ode")
    ...     _ = path.write_text("dx/dt = -k*x \\n par k=2 \\n init x=1")
    ...     model = load(path)
    >>> model.name, model.params["k"]
    ('decay', 2.0)
    """
    source = source_in(path)
    return _model(source, {"name": Path(path).stem, **model_keywords})


def parse(text: str, **model_keywords: Any) -> Model:
    """Make a model from equations in XPPAUT's `.ode` format. The text is never run as Python.

    Args:
        text: the lines of an `.ode` file.
        **model_keywords: keywords of `Model`, such as `ranges=`. Without `nonnegative=`, the
            states are non-negative if the equations provably keep them so, and other values at
            which that proof fails are then refused. Any `events` and `observables` are added to
            those of the text. Its `wiener` names become the model's `noise`. A `history` replaces
            that of the text, and `history=None` keeps each state at its starting value.

    Raises:
        ValueError: for a mistake or an unsupported feature, with its line, column and fix.

    >>> model = parse('''
    ...     N' = r*N*(1 - N/K)
    ...     par r=1, K=5
    ...     init N=0.1
    ... ''')
    >>> model.field(0, [2.5]).tolist(), model.nonnegative
    ([1.25], True)
    """
    if not isinstance(text, str):
        raise TypeError(
            f"parse takes the equations as a string, not {text!r:.60}. For a file, use load."
        )
    if text.casefold().endswith(".ode") and not {"=", "\n"} & set(text):
        raise ValueError(f"parse takes the equations themselves. For a file, use load({text!r}).")
    if len(text) > limits.FILE_BYTES:
        raise ValueError(
            f"The text is over the limit of {limits.FILE_BYTES:,} characters. Shorten it."
        )
    return _model(Source(text), model_keywords)


def source_in(path: str | os.PathLike[str]) -> Source:
    file = os.fspath(path)
    if "\n" in file:
        raise ValueError("load takes the path of a file. For the equations themselves, use parse.")
    try:
        with Path(file).expanduser().open("rb") as stream:
            content = stream.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise type(error)(f"Cannot read {file}: {error.strerror or error}.") from None
    if len(content) > limits.FILE_BYTES:
        raise ValueError(f"{file} is over the limit of {limits.FILE_BYTES:,} bytes. Shorten it.")
    try:
        text, _ = decoded(content)
    except ValueError:
        text = "\0"
    if "\0" in text or text.startswith("{\\rtf"):
        raise ValueError(f"{file} is not plain text in a known encoding. Save it as UTF-8 text.")
    return Source(text, file)


def checked(source: Source, history_given: bool = False) -> System:
    """Find any mistake in a text, without JAX."""
    found = statements_of(source)
    check_names(found)
    return system_of(found, history_given)


def _noise(system: System) -> Program | None:
    """One amplitude for each state if each has a source of its own, and otherwise the matrix."""
    steps, rows, zero = system.steps, system.noise, Step("constant", value=0.0)
    if not rows[0]:
        return None
    used = [[j for j, at in enumerate(row) if steps[at] != zero] for row in rows]
    sources = [j for row in used for j in row]
    if max(map(len, used)) <= 1 and len(set(sources)) == len(sources):
        amplitudes = [row[own[0] if own else 0] for row, own in zip(rows, used, strict=True)]
        return program(steps, amplitudes, "noise")
    return replace(
        program(steps, [at for row in rows for at in row], "noise"), columns=len(rows[0])
    )


def _model(source: Source, keywords: dict[str, Any]) -> Model:
    for name in sorted(keywords.keys() & {"rhs", "states", "params", "delays"}):
        raise TypeError(f"The text gives the model's {name}. To change values, use model.replace.")
    system = checked(source, history_given="history" in keywords)
    if "history" in keywords:
        system = replace(system, history=[])
    noise = _noise(system)
    if noise and keywords.get("noise") is not None:
        raise TypeError("The text gives the model's noise, with 'wiener'. Leave noise= out.")
    for at, doubt in sorted(source.doubts.items())[:_MOST_WARNINGS]:
        warnings.warn(source.located(at, doubt), UserWarning, stacklevel=3)

    from ensemble.model import Model

    steps, states = system.steps, range(len(system.states))
    own_events = [
        events.when(
            program(steps, event.condition, event.label),
            program(steps, [event.changes.get(i, i) for i in states], "effect"),
            event.direction,
        )
        for event in system.events
    ]
    own_observables = {name: program(steps, at, name) for name, at in system.observables.items()}
    if inferred := keywords.get("nonnegative") is None:
        # An effect, a noise or a history that is written in Python could do anything.
        unread = any(keywords.get(name) for name in ("events", "noise", "history"))
        keywords["nonnegative"] = not unread and stays_nonnegative(system)
    keywords |= {"noise": noise} if noise else {}
    keywords["delays"] = system.delays
    if system.history:
        keywords["history"] = History(program(steps, system.history, "history"))
    descriptions = keywords.pop("descriptions", None)  # They may be about the text's observables.
    model = Model(program(steps, system.rates, "model"), system.states, system.params, **keywords)
    if inferred and model.nonnegative:
        model = replace(model, _proof=partial(holds_over, system))
        model = replace(model, nonnegative=not model._may_turn_negative(model.ranges))
    return replace(
        model,
        observables={**own_observables, **model.observables},
        events=[*own_events, *model.events],
        descriptions=descriptions,
    )
