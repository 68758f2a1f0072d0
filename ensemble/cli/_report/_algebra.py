"""The parts that show the model itself: its equations and values, and its algebra."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from markupsafe import Markup

import ensemble as en
from ensemble.cli._report import _methods
from ensemble.cli._report._markup import folded, lines, number, table, typeset
from ensemble.cli._report._parts import Part
from ensemble.cli._report._regions import Axes
from ensemble.model import Model


def equations(model: Model, axes: Axes, part: Part) -> None:
    with part.step("Typesetting the equations"):
        latex = model.to_latex()
        part.blocks.append(Markup('<div class="wide">{}</div>').format(typeset(latex, "block")))
        part.blocks.append(folded("The equations in LaTeX", latex))
    if model._is_noisy:
        part.say("The model has noise, but this whole report is of its deterministic part.")
        part.methods.append(_methods.WITHOUT_NOISE)
    if model.nonnegative:
        part.say("The states are taken to be populations, which are never negative.")
    else:
        part.say("The states may take either sign.")
    for name, (low, high) in model.bounds.items():
        part.say(f"Only equilibria with {name} from {number(low)} to {number(high)} count.")
    rows = list(_values(model, axes))
    header = ["Name", "Role", "Value", "Swept", "Description"]
    filled = [i for i in range(len(header)) if any(row[i] for row in rows)]
    part.blocks.append(
        table([header[i] for i in filled], ([row[i] for i in filled] for row in rows))
    )


def _values(model: Model, axes: Axes) -> Iterator[list[str]]:
    for role, group in ("starting value", model.states), ("parameter", model.params):
        for name, value in group.items():
            swept = [
                f"{element} " * (element != name) + f"from {number(at[0])} to {number(at[-1])}"
                for element, at in axes.items()
                if np.isin(model._locate(element), model._locate(name))
            ]
            shown = str(np.asarray(value).tolist()) if np.ndim(value) else number(value, 12)
            yield [name, role, shown, ", ".join(swept), model.descriptions.get(name, "")]


def conditions(model: Model, axes: Axes, time_limit: float, part: Part) -> None:
    # From the ranges, `conditions` learns which parameters it may not take to be positive.
    swept = {name: (values[0], values[-1]) for name, values in axes.items()}
    found = en.conditions(replace(model, ranges={**model.ranges, **swept}), time_limit=time_limit)
    if any(item.state is not None for item in found):
        part.methods.append(_methods.ALGEBRA)
    rows: list[list[str]] = []
    for item in found:
        pieces = item._pieces(latex=True)
        stable = _formulas(pieces.stable)
        if item._draft.continuum:
            stable = lines(["resists invasion if", stable])
        title = Markup("<b>{}</b>").format(item._title)
        rows.append([lines([title, *map(typeset, pieces.state)]), _formulas(pieces.exists), stable])
        remarks: list[str] = [Markup("where {}").format(typeset(each)) for each in pieces.where]
        if remarks := remarks + [item.note] * bool(item.note):
            rows.append([lines(remarks)])
    if rows:
        caption = "All the conditions in a cell must hold. Stability presumes existence."
        part.blocks.append(table(["Equilibrium", "Exists if", "Stable if"], rows, caption))
    part.say(found.note)
    part.blocks.append(folded("The conditions in LaTeX", found.to_latex()))


def _formulas(latex: list[str] | None) -> Markup:
    return lines(["not derived"] if latex is None else map(typeset, latex))
