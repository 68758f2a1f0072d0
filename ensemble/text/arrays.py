"""Write out `x[1..n]` and `%[1..n]` blocks. As in XPPAUT, an index is replaced as text."""

import re
from collections.abc import Iterable, Iterator

from ensemble.text.source import Line, Source

_RANGE = re.compile(r"\[\s*([0-9]{1,9})\s*\.\.\s*([0-9]{1,9})\s*\]")
_INDEX = re.compile(r"\[\s*(?:([0-9]{1,9})|j\s*(?:([-+*])\s*([0-9]{1,9}))?)\s*\]", re.IGNORECASE)
_BRACKETED = re.compile(r"\[[^\[\]]*\]")


def written_out(lines: Iterable[Line], source: Source) -> Iterator[Line]:
    """Each line, once for each index of its range or block."""
    remaining = iter(lines)
    for line in remaining:
        span = _RANGE.search(line.text)
        if line.text.lstrip().startswith("%"):
            if span is None or line.text.replace(span[0], "", 1).strip() != "%":
                raise source.mistake(
                    line.origins[line.text.index("%")],
                    "'%' starts a block of array equations, as in %[1..4]. "
                    "For a comment, write '#'.",
                )
            block = _block(line, remaining, source)
        else:
            block = [line]
        if span is None:
            yield _indexed(line, None, None, source)
            continue
        indices = range(int(span[1]), int(span[2]) + 1)
        if not indices:
            raise source.mistake(
                line.origins[span.start()], "This range is empty. Put the lower index first."
            )
        for j in indices if block else ():
            yield from (_indexed(member, j, indices, source) for member in block)


def _block(opening: Line, remaining: Iterator[Line], source: Source) -> list[Line]:
    block: list[Line] = []
    for line in remaining:
        if line.text.strip() == "%":
            return block
        block.append(line)
    raise source.mistake(opening.origins[0], "This block never ends. Add a line with only '%'.")


def _indexed(line: Line, j: int | None, indices: range | None, source: Source) -> Line:
    """The line with a number for each index. Other square brackets are left for the parser."""
    pieces: list[str] = []
    origins: list[int] = []
    done = 0
    for found in _BRACKETED.finditer(line.text):
        at = line.origins[found.start()]
        if span := _RANGE.fullmatch(found[0]):
            if range(int(span[1]), int(span[2]) + 1) != indices:
                raise source.mistake(at, "A line can have one range only. Split the line.")
            value = j
        elif index := _INDEX.fullmatch(found[0]):
            value = _value(index, j)
        else:
            continue
        if value is None:
            raise source.mistake(at, "'j' needs a range on its line, as in x[1..4]'=-x[j].")
        if value < 0 and line.text[: found.start()][-1:].isalnum():
            raise source.mistake(
                at,
                f"This index is {value} when j is {j}, and cannot be negative. "
                "Give the first element a line of its own.",
            )
        if value < 0 and line.text[found.end() :].lstrip().startswith(("^", "**")):
            source.doubt(
                at,
                f"As in XPPAUT, this index is replaced as text, so its minus sign is applied after "
                f"the power. To raise a negative number to it, write ({found[0]}).",
            )
        pieces += [line.text[done : found.start()], str(value)]
        origins += [*line.origins[done : found.start()], *[at] * len(str(value))]
        done = found.end()
    text = "".join(pieces) + line.text[done:]
    return Line(text, [*origins, *line.origins[done:]], in_array=j is not None)


def _value(index: re.Match[str], j: int | None) -> int | None:
    if index[1]:
        return int(index[1])
    if j is None or not index[2]:
        return j
    step = int(index[3])
    return {"+": j + step, "-": j - step, "*": j * step}[index[2]]
