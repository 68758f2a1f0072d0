"""Counts as people save them: each table gives the same observations, or a message."""

import datetime
import json
import re
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ensemble as en
from ensemble._tables import columns_of, delimited
from ensemble.cli import main
from ensemble.fitting._data import observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error:fit:RuntimeWarning")

PELTS = en.Model(lambda t, y, p: -p.k * y, {"hare": 30.0, "lynx": 4.0}, {"k": 1.0})
WIDE = "Year, Lynx, Hare\n0, 4.0, 30\n1, 6.1, NA\n3, 9.8, 70.2\n"
SPACED = WIDE.replace(",", "")
LONG = "Week,Fig,Species,N\n0,3,Lynx,4\n1,3,lynx,6.1\n3,3,Lynx,9.8\n3,3,Hare,70.2\n0,3,Hare,30\n"
DATED = "Date,lynx,hare\n2020-02-28,4,30\n2020-02-29,6.1,\n2020-03-02,9.8,70.2\n"
FROM_R = """## Pelts, in thousands
## of 1900, "as counted
"L" "H" "day"
"2020-02-28" 4 30 0
"2020-02-29" 6.1 NA 1
"2020-03-02" 9.8 70.2 3
"""
BY_SPECIES = {"series": "species", "value": "N"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, encoding="utf-8", **keywords):
    Path("counts.csv").write_bytes(text.encode(encoding))
    return observations(PELTS, "counts.csv", "linear", **keywords)


@pytest.mark.parametrize(
    ("end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16"), ("\r", "ascii")]
)
@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("# Pelts, from a book, p. 3\n# Saved 2014, 3, 1\n" + WIDE, {}),
        *((WIDE.replace("Year", name), {}) for name in ("time", "DAY", "Weeks", "Time (h)")),
        (WIDE.replace("Year", "census"), {"time": "Census"}),
        (WIDE.replace("\n1,", "\n# a wet spring\n1,"), {}),
        ("# " + WIDE, {}),
        ("# " + SPACED, {}),
        (SPACED.replace(" ", " \t  ").replace("\n", " \n"), {}),
        (SPACED.replace(".", ","), {}),
        (FROM_R, {"columns": {"L": "lynx", "H": "hare"}}),
        (FROM_R, {"columns": {"l": "LYNX", "H": "hare"}, "time": "row_name"}),
        ("t,rep,lynx,hare\n0,1,4,30\n1,1,6.1,\n3,1,9.8,70.2", {"columns": ["lynx", "hare"]}),
        (DATED, {}),
        (DATED.replace("-", "/"), {}),
        (LONG, BY_SPECIES),
        (LONG + "0,3,Fox,1\n", {**BY_SPECIES, "columns": {"Lynx": "lynx", "Hare": "hare"}}),
    ],
)
def test_one_series_in_many_shapes(text, keywords, end, encoding):
    found = read(text.replace("\n", end), encoding, **keywords)
    assert (found.series, found.t.tolist(), found.doubts) == (["lynx", "hare"], [0, 1, 3], ())
    assert_array_equal(found.values, [[4, 30], [6.1, np.nan], [9.8, 70.2]])


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("t,rep,hare\n0,1,2\n", {}, "columns={'rep': 'hare'}"),
        (WIDE, {"columns": {"Hares": "hare"}}, "Did you mean 'Hare'"),
        (WIDE, {"columns": {"Hare": "hair"}}, "Did you mean 'hare'"),
        (WIDE, {"series": "Hare"}, "go together"),
        ("Year,Month,hare\n1,2,3\n1,3,4\n", {}, "'Year' or 'Month'"),
        (LONG, {"columns": {"N": "hare"}}, "series='Species'"),
        (LONG + "0,3,Fox,1\n", BY_SPECIES, "Unknown series 'Fox'"),
        (LONG + "0,3,,1\n", BY_SPECIES, "'Species' is empty in row 7"),
        (WIDE.replace("NA", "-999"), {}, "-999 in row 3"),
        ("t,hare\n20200125,1\n20200201,2\n", {}, "dates without hyphens"),
        ("t,hare\n01/02/2020,1\n02/02/2020,2\n", {}, "year first"),
        (SPACED.replace(" NA", ""), {}, "row 3 has 2 fields"),
    ],
)
def test_a_doubtful_table_is_refused(text, keywords, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text, **keywords)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,species,hare\n0,a,1\n0,b,9\n1,a,2\n1,b,8\n", "'species' ('a', 'b'), and are pooled"),
        (WIDE.replace("NA", "-1"), "code for a missing value"),
        (WIDE.replace("NA", "9999"), "code for a missing value"),
        ("t,hare\n20200125,1\n20200126,2\n", "dates without hyphens"),
    ],
)
def test_a_likely_mistake_is_announced(text, message):
    (doubt,) = read(text).doubts
    assert message in doubt


def test_replicates_may_be_rows_or_columns():
    rows = read("t,replicate,hare\n0,a,1\n1,a,2\n0,b,3\n1,b,4\n")
    columns = read("t,a,b\n0,1,3\n1,2,4\n", columns={"a": "hare", "b": "hare"})
    for found in rows, columns:
        assert (found.t.tolist(), found.doubts) == ([0, 0, 1, 1], ())
        assert found.values.ravel().tolist() == [1, 3, 2, 4]


def test_the_command_fits_dated_counts_by_species(capsys):
    days = np.array([0, 1, 2, 4, 7])
    dates = pd.Timestamp("2020-02-27") + pd.to_timedelta(days, "D")
    counts = pd.DataFrame({"When": dates, "A, young": 30 * 0.5**days, "B": 4 * 0.5**days})
    counts.melt("When").to_excel("counts.xlsx", index=False)
    Path("pelts.py").write_text("from test_observations import PELTS")
    command = "fit pelts.py:PELTS counts.xlsx --free k=0:2 --series variable --value value -o f.nc"
    meanings = ["--columns", "A, young=hare", "--columns", "B=lynx"]
    assert main([*command.split(), "--time", "when", *meanings]) == 0
    assert "days since 2020-02-27" in capsys.readouterr().out
    found = xr.load_dataset("f.nc")
    assert_allclose(found.estimate, np.log(2), rtol=1e-6)
    assert (found.t.values.tolist(), found.time_unit) == (days.tolist(), "days since 2020-02-27")
    assert json.loads(found.options)["columns"] == {"A, young": "hare", "B": "lynx"}


def contents(path):
    """Everything that the reader gives, or its refusal."""
    try:
        return [
            (c.name, list(c.rows), c.labels() if c.is_label else c.numbers(gaps=True) + 0.0)
            for c in columns_of(path)
        ]
    except ValueError as error:
        return str(error)


ODD_CELLS = ["", "NA", "1.234", "1,234", "inf", "True", "1_0", "x", '"a;b"', " 7 ", "# c", "\n"]


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " ."]),
    odd=st.lists(st.sampled_from([*ODD_CELLS, "2", "3", "4", "5"]), min_size=2, max_size=4),
    step=st.sampled_from([1, 0.1]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_reading_in_bulk_changes_nothing(tmp_path_factory, dialect, odd, step, end):
    separator, mark = dialect
    rows = [[f"s{i}", str(i), repr(i * step).replace(".", mark)] for i in range(60)]
    lines = [["# Sets"], ["site", "a", "b"], *rows, odd, rows[0]]
    path = tmp_path_factory.getbasetemp() / "long.csv"
    path.write_bytes(end.join(map(separator.join, lines)).encode())
    by_cell = contents(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_HEAD", 200)
        np.testing.assert_equal(contents(path), by_cell)


def test_a_long_file_and_a_widely_formatted_workbook_are_read_quickly():
    values = np.random.default_rng(0).random(1000)
    Path("long.csv").write_text("k,site\n" + "".join(f"{x},a\n" for x in values) * 500)
    book = openpyxl.Workbook()
    for i, row in enumerate([("k", "day"), *((x, datetime.date(2020, 1, 1)) for x in values)], 1):
        book.active.append(row)
        book.active[f"XFD{i}"].number_format = "0.0"
    book.save("wide.xlsx")
    # A workbook keeps only 16 digits.
    for file, copies, rtol in ("long.csv", 500, 0), ("wide.xlsx", 1, 1e-15):
        start = time.process_time()
        space = en.table(file)
        assert time.process_time() - start < 2
        assert_allclose(space._values["k"], np.tile(values, copies), rtol)
