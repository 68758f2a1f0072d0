"""Text files: their encoding, their separator and their fields."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from ensemble._tables.bulk import extended
from ensemble._tables.layout import Row, Table, counts_rows, table_in
from ensemble._tables.numerals import is_missing, is_number, tidy

_SAMPLE = 200
_HEAD = 1 << 20  # Characters, in which to find the layout. A longer file is worth reading in bulk.
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)")
_COMMENT = re.compile(r'[ \t]*"?#(?!N/A)')
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_OPEN_INDEX = re.compile(r".+\[[-\d,\s]+")
_NO_SEPARATOR = "\x1f"


def read_delimited(content: bytes) -> tuple[Table, str]:
    """The table in a text file, and its separator."""
    text, doubts = decoded(content)
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = _separator(text)
    table = _table(text, separator)
    table.doubts += doubts
    return table, separator


def decoded(content: bytes) -> tuple[str, list[str]]:
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    start = content[:1000]
    for zeros, others, order in (start[1::2], start[::2], "le"), (start[::2], start[1::2], "be"):
        if not encoding and zeros.count(0) > len(zeros) / 2 > 2 * others.count(0):
            encoding = f"utf-16-{order}"
    try:
        return content.decode(encoding or "utf-8"), []
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    if encoding or "\0" in text or "\ufffd" in text:
        raise ValueError("it is not text in a known encoding. Save it as CSV UTF-8, or as .xlsx")
    return text, [
        "it is not UTF-8, and is read as Windows-1252. If names or labels look wrong, "
        "save it as CSV UTF-8"
    ]


def _separator(text: str) -> str:
    """The separator that gives a sound table; among several, the one that finds most numbers."""

    def merit(separator: str) -> tuple[bool, int]:
        rows: list[Row] = []
        try:
            plain = _uncommented(text, separator)
            rows.extend(itertools.islice(_rows(plain, separator), _SAMPLE))
            table = table_in(rows, separator=separator, quoted=_starts_quoted(plain))
            sound = len(table.columns) + bool(table.row_names) > 1
        except ValueError:
            sound = False
        split = [row for row in rows if len(row.cells) > 1]
        numbers = sum(len(row.numeric) for row in split)
        return sound and numbers > 0, numbers + len(split)

    text = text[:_HEAD]
    best = max([s for s in "\t;," if s in text] or [","], key=merit)
    sound, score = merit(best)
    if sound:
        return best
    if _is_one_column(text):
        return _NO_SEPARATOR
    # Spaces come last, since names, labels and long numbers hold them too.
    spaced, rival = merit(" ")
    return " " if rival > score and (spaced or _has_spaced_numbers(text)) else best


def _has_spaced_numbers(text: str) -> bool:
    """Whether most lines hold several numbers between spaces, even if the table has a fault."""
    lines = [line for line in text.splitlines()[:_SAMPLE] if line and not _COMMENT.match(line)]
    return 2 * sum(sum(map(is_number, line.split(" "))) > 1 for line in lines) > len(lines)


def _is_one_column(text: str) -> bool:
    """A single column has no semicolon to show that its commas and spaces are inside numbers."""
    try:
        rows = list(itertools.islice(_rows(_uncommented(text, ","), _NO_SEPARATOR), _SAMPLE))
        ((name, cells),) = table_in(rows).columns.items()
    except ValueError:
        return False
    numbers = all(is_number(cell) and "." not in cell for cell in cells)
    numbered = len(cells) > 1 and counts_rows([cell.partition(",")[0] for cell in cells])
    return numbers and not numbered and not re.search("[,; \t]", re.sub(r"\[.*\]", "", name))


def _table(text: str, separator: str) -> Table:
    text = _uncommented(text, separator)
    quoted = _starts_quoted(text)
    if len(text) > _HEAD and (table := _in_bulk(text, separator, quoted)):
        return table
    return table_in(list(_rows(text, separator)), separator=separator, quoted=quoted)


def _in_bulk(text: str, separator: str, quoted: bool) -> Table | None:
    try:
        rows = list(itertools.islice(_rows(text[:_HEAD], separator), 2 * _SAMPLE))
        head = table_in(rows[:-1], separator=separator, quoted=quoted)  # The last may be cut.
    except ValueError:
        return None
    *_, above = itertools.islice(_LINE.finditer(text), head.rows[0] - 1)
    return extended(head, text[above.end() :].rstrip("\r\n"), separator)


def _uncommented(text: str, separator: str) -> str:
    """With blank lines for the comments at the top. The last is the header, if none follows."""
    starts, end = [], 0
    while (line := _LINE.match(text, end)) and (_COMMENT.match(line[0]) or not line[0].strip()):
        starts.append(end)
        end = line.end()
    comments = [(i, start) for i, start in enumerate(starts) if _COMMENT.match(text, start)]
    if not comments:
        return text

    def cells_at(start: int) -> list[str]:
        line = re.split(r"[\r\n]", text[start : start + _HEAD], maxsplit=1)[0]
        return [tidy(cell).strip('"') for cell in line.split(separator.strip(" ") or None)]

    def is_data(cells: list[str]) -> bool:
        return any(is_number(cell) or (cell and is_missing(cell)) for cell in cells)

    first = cells_at(end)
    if any(first) and not is_data(first):
        return "\n" * len(starts) + text[end:]
    blank, start = comments[-1]
    if is_data(cells_at(start)):  # Labels such as "#1" begin these rows.
        return text
    # NumPy writes "# t x". But above text, "#id" is a name.
    return "\n" * blank + (text[start:].lstrip("# \t") if is_data(first[:1]) else text[start:])


def _starts_quoted(text: str) -> bool:
    """Whether the first and the last row begin with a quote, as all do that R writes."""
    last = re.split(r"[\r\n]", text[-_HEAD:].rstrip())[-1]
    return text[:_HEAD].lstrip("\r\n").startswith('"') and last.startswith('"')


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank, numbered as in a spreadsheet."""
    if separator == " ":
        text = text.replace("\t", " ")
    # A quote that is never closed swallows the rest, these blank lines included.
    lines = itertools.chain(io.StringIO(text, newline=""), ["\n", "\n"])
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 0
    fields: list[str] = []
    try:
        for number, fields in enumerate(reader, 1):
            cells = [tidy(field) for field in fields]
            if separator == " " and cells[-1:] == [""]:
                cells.pop()
            if any(cells):
                near_top = number < _SAMPLE
                yield Row(number, _rejoined(cells) if near_top and separator == "," else cells)
    except csv.Error:
        number, fields = number + 1, [""]
    if fields:
        raise ValueError(f"a quote that opens in row {number} is never closed. Close or delete it")


def _rejoined(cells: list[str]) -> list[str]:
    """Mend names such as A[0,1], typed without quotes between commas."""
    mended: list[str] = []
    for i, cell in enumerate(cells):
        closes = any(re.fullmatch(r"-?\d+\s*\]", later) for later in cells[i : i + 4])
        if closes and mended and _OPEN_INDEX.fullmatch(mended[-1]):
            mended[-1] += f",{cell}"
        else:
            mended.append(cell)
    return mended
