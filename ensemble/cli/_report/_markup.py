"""Pieces of HTML. A plain string that goes into any of them stays text."""

import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element
from markupsafe import Markup, escape

# LaTeX can ask for links and styles too, and names in it are the user's.
_TAGS = {
    *("math", "mrow", "mi", "mn", "mo", "mtext", "mspace", "mstyle", "mfrac", "msqrt", "mroot"),
    *("msub", "msup", "msubsup", "munder", "mover", "munderover", "mtable", "mtr", "mtd"),
}
_ATTRIBUTES = {
    *("display", "displaystyle", "mathvariant", "stretchy", "fence", "form", "width", "accent"),
    *("linethickness", "columnalign", "lspace", "rspace"),
}
_BREAKS = {"+", "\N{MINUS SIGN}", "<", ">"}


def paragraph(text: str, kind: str = "") -> Markup:
    return Markup('<p class="{}">{}</p>').format(kind, text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> Markup:
    """A row of one cell is a remark on the row above, and spans the table."""
    remark = f'<td class="remark" colspan="{len(header)}">{{}}</td>'

    def row(cells: Sequence[str], cell: str) -> Markup:
        return Markup("<tr>{}</tr>").format(Markup().join(map(Markup(cell).format, cells)))

    body = Markup("\n").join(row(cells, "<td>{}</td>" if cells[1:] else remark) for cells in rows)
    return Markup(
        '{}<div class="wide"><table><thead>{}</thead><tbody>{}</tbody></table></div>'
    ).format(paragraph(caption, "caption") if caption else "", row(header, "<th>{}</th>"), body)


def lines(items: Iterable[str]) -> Markup:
    return Markup().join(map(Markup('<div class="line">{}</div>').format, items))


def link(target: str, text: str) -> Markup:
    return Markup('<a href="{}">{}</a>').format(target, text)


def folded(summary: str, source: str) -> Markup:
    return Markup("<details><summary>{}</summary><pre>{}</pre></details>").format(summary, source)


def number(value: float, digits: int = 6) -> str:
    """A number for a table, or a dash if there is none.

    >>> number(-0.0), number(1 / 3, 3)
    ('0', '0.333')
    """
    if math.isnan(value):
        return "\N{EN DASH}"
    return f"{value + 0.0:.{digits}g}".replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")


def assignments(values: Mapping[str, float]) -> str:
    """Values that were chosen, and so are given with all their digits.

    >>> assignments({"m": 0.25, "a": 2.0})
    'm = 0.25, a = 2'
    """
    return ", ".join(f"{name} = {number(value, 12)}" for name, value in values.items())


def typeset(latex: str, display: str = "inline") -> Markup:
    """LaTeX as MathML, which browsers show with no script."""
    latex = re.sub(r"\\(begin|end)\{aligned\}", r"\\\1{align*}", latex)
    root = convert_to_element(latex, display=display)
    if display == "block":
        return _serialised(root)
    # Not every browser breaks a formula across lines, but all break between two formulas.
    terms = [Markup()]
    for element in root[0]:
        if element.tag == "mo" and html.unescape(element.text or "") in _BREAKS and terms[-1]:
            terms.append(Markup("<mi></mi>"))  # So that the sign keeps the spacing of an operator.
        terms[-1] += _serialised(element)
    return Markup("<wbr>").join(map(Markup('<math displaystyle="true">{}</math>').format, terms))


def _serialised(element: Element) -> Markup:
    # The converter's own output undoes the escaping of text.
    tag = element.tag if element.tag in _TAGS else "mrow"
    attributes = Markup().join(
        Markup(' {}="{}"').format(name, value)
        for name, value in element.items()
        if name in _ATTRIBUTES
    )
    inside = escape(html.unescape(element.text or "")) + Markup().join(map(_serialised, element))
    return Markup("<{0}{1}>{2}</{0}>").format(tag, attributes, inside)
