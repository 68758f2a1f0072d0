"""`ensemble report`, `equilibria` and `portrait`."""

import json
import operator
import re
import time
from contextlib import closing
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ensemble as en
from ensemble.cli import _outputs, main
from ensemble.cli._report import _contents, _files, _markup, _regions
from ensemble.cli._report._parts import Part
from ensemble.cli._report._workers import Workers
from ensemble.compiler.notices import warn

MARKUP = '<script>x</script><img src="x"> $^$ &amp; {0}'
# The fish persist at K (1 - E / r) while the effort E is below r.
FISHERY = f"""\
import ensemble as en

model = en.Model(
    lambda t, y, p: y * (p.r * (1 - y / p.K) - p.E),
    {{"N": 0.0}},
    {{"r": 1.0, "K": 8.0, "E": 0.25}},
    name={MARKUP!r},
    citation={MARKUP!r},
    descriptions={{"E": {MARKUP!r}}},
    ranges={{"E": (0.0, 2.0), "r": (0.5, 1.5)}},
)
"""
QUICK = settings(max_examples=60, deadline=None, derandomize=True)


class Page(HTMLParser):
    """The elements and the text that a browser would see."""

    def __init__(self, source):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.elements if attribute in attributes]


def page_in(folder):
    return Page(Path(folder, "index.html").read_text("utf-8"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fish.py").write_text(FISHERY)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    home = tmp_path_factory.mktemp("report")
    (home / "fish.py").write_text(FISHERY)
    assert main(["report", f"{home / 'fish.py'}:model", "-o", str(home / "new" / "out")]) == 0
    return home / "new" / "out"


@pytest.fixture
def canned(monkeypatch):
    """Replace the analyses by one part that writes the files named in the list returned."""
    names = ["map.nc", "series-3.nc", "series-4.nc"]

    def parts_of(model, axes, folder, *_):
        for name in names:
            (folder / name).write_text(f"one of {len(names)}")
        return [Part("Canned", folder)]

    monkeypatch.setattr(_contents, "parts_of", parts_of)
    return names


def test_a_report_has_every_part_and_links_to_every_file(report):
    page = page_in(report)
    assert not {"failure", "warning"} & set(page.values("class"))
    for words in "Persistence", "Extinction", "along E", "along r", "Transcritical", "Exists if":
        assert words in page.text
    assert "mfrac" in dict(page.elements)
    links = {target for target in page.values("href") if not target.startswith("#")}
    assert links | {"index.html"} == {path.name for path in report.iterdir()}
    assert all(map(_files.NAMES.fullmatch, links))
    assert all(path.read_bytes().startswith(b"%PDF") for path in report.glob("*.pdf"))
    assert all(xr.load_dataset(path).attrs["format_version"] == 1 for path in report.glob("*.nc"))


def test_its_numbers_are_the_closed_forms(report):
    for number in 1, 2:
        found = xr.load_dataset(report / f"elasticities-{number}.nc").sel(state="N")
        if found["value"] > 0:
            break
    at = SimpleNamespace(**json.loads(found.attrs["fixed"]))
    assert at.r - 0.3 > at.E, "The point lies well inside its regime."
    assert found["value"] == pytest.approx(8 * (1 - at.E / at.r))
    assert found["elasticity"].sel(wrt="E") == pytest.approx(-at.E / (at.r - at.E))
    # The model starts at 0, where it would stay.
    series = xr.load_dataset(report / f"series-{number}.nc")["trajectory"]
    assert series[-1].item() == pytest.approx(found["value"].item(), rel=1e-2)
    for axis in 1, 2:
        assert xr.load_dataset(report / f"diagram-{axis}.nc")["kind"].item() == "transcritical"


def test_the_page_loads_nothing_and_text_stays_text(report):
    page = page_in(report)
    assert not {"script", "link", "iframe", "object"} & dict(page.elements).keys()
    assert all(source.startswith("data:image/svg+xml") for source in page.values("src"))
    assert page.text.count(MARKUP) == 4  # The title, heading, citation and description


def test_the_methods_claim_only_what_ran(report):
    text = page_in(report).text
    assert f"ensemble {en.__version__}" in text
    assert "Allgower and Georg (2003)" in text
    assert "shooting" not in text


def test_a_failure_is_named_and_the_rest_is_kept(monkeypatch, capsys):
    def broken(*_, **__):
        raise RuntimeError("<b>no luck</b>")

    for name in "stability_map", "bifurcations", "conditions":
        monkeypatch.setattr(en, name, broken)
    assert main(["report", "fish.py:model", "--sweep", "E=0:2", "-o", "out", "-q"]) == 0
    page = page_in("out")
    assert "RuntimeError: <b>no luck</b>" in page.text
    assert "Something failed in: Equilibria and their conditions; Map of regimes;" in page.text
    assert not re.search("continuation|SymPy|1,000 values", page.text)
    assert Path("out/series.pdf").is_file()
    assert "warning: Map of regimes" in capsys.readouterr().err


def test_a_warning_appears_once_beside_its_step(tmp_path):
    part = Part("Title", tmp_path)
    with part.step("A step"):
        part.say("Before")
        warn("<careful>")
        warn("<careful>")
    part.say("After")
    assert [Page(block).text for block in part.blocks] == ["Before", "Warning: <careful>", "After"]
    assert not part.failed


@pytest.mark.slow
def test_a_pulsed_model_gets_what_applies():
    Path("culls.py").write_text(
        "import ensemble as en\n"
        "cull = en.events.every(1.0, lambda t, y, p: (1 - p.q) * y)\n"
        "model = en.Model(lambda t, y, p: y * (1 - y), {'N': 0.5}, {'q': 0.3}, events=[cull])\n"
    )
    assert main(["report", "culls.py:model", "--sweep", "q=0.1:0.9:20", "-o", "out", "-q"]) == 0
    page = page_in("out")
    assert "failure" not in page.values("class")
    for words in "Regime 1: Cycle", "Regime 2: Extinction", "no table of equilibria", "average":
        assert words in page.text


def test_overwriting_keeps_the_users_files(canned, capsys):
    command = ["report", "fish.py:model", "-o", "out"]
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    assert main(command) == 0
    assert main(command) == 2
    assert "add --overwrite" in capsys.readouterr().err
    Path("out/series-4.nc").write_text("edited")
    Path("out/series-9.nc").write_text("mine")
    del canned[1:]
    assert main([*command, "--overwrite"]) == 0
    kept = {path.name: path.read_text() for path in Path("out").iterdir() if path.stem != "index"}
    assert kept == {
        "map.nc": "one of 1",
        "notes.txt": "mine",
        "series-4.nc": "edited",
        "series-9.nc": "mine",
    }


def test_an_interrupted_report_leaves_nothing(monkeypatch):
    def interrupted(model, axes, folder, *_):
        (folder / "map.nc").touch()
        raise KeyboardInterrupt

    monkeypatch.setattr(_contents, "parts_of", interrupted)
    assert main(["report", "fish.py:model", "-o", "new/out"]) == 130
    assert [path.name for path in Path().iterdir()] == ["fish.py"]


def test_a_file_that_appears_during_the_work_is_kept_and_so_is_the_report():
    def write():
        with _outputs.whole_folder(Path("out"), overwrite=False, last="index.html") as draft:
            (draft / "index.html").write_text("ours")
            Path("out").mkdir()
            Path("out/index.html").write_text("theirs")

    with pytest.raises(ValueError, match="For now, it is saved in"):
        write()
    assert sorted(path.read_text() for path in Path().glob("out*/index.html")) == ["ours", "theirs"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--sweep E=0:1 --sweep r=1:2 --sweep K=1:2 -o out", "one or two --sweep"),
        ("--sweep E=1:1 -o out", "only the value 1"),
        ("--sweep F=0:1 -o out", "Unknown state or parameter 'F'"),
        ("--sweep E=0:1 --sweep E=0:2 -o out", "appears twice"),
        ("--sweep E=0:1 --set E=1 -o out", "both varied and fixed"),
        ("-o fish.py --overwrite", "not a folder"),
        ("-o fish.py/out", "Cannot write"),
    ],
)
def test_bad_input_is_refused(options, message, capsys):
    assert main(["report", "fish.py:model", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["fish.py"]


@pytest.mark.parametrize(
    "fill",
    [
        pytest.param(operator.methodcaller("say", "made"), marks=pytest.mark.slow, id="sent"),
        pytest.param(lambda part: part.say("made"), id="cannot be sent"),
    ],
)
def test_every_part_is_made_once_by_one_process_or_the_other(fill, tmp_path):
    with closing(Workers(second=True, quiet=True)) as workers:
        futures = [workers.later(Part(str(i), tmp_path), fill) for i in range(3)]
        workers.now(Part("A wait", tmp_path), lambda part: time.sleep(0.1))
        made = [workers.result(future) for future in futures]
    assert [(part.title, len(part.blocks)) for part in made] == [("0", 1), ("1", 1), ("2", 1)]


@QUICK
@given(arrays(int, (7, 9), elements=st.integers(-1, 2)))
def test_each_point_lies_in_its_regime_and_no_line_crosses_more(labels):
    names = [str(label) for label in np.unique(labels[labels >= 0])]
    labels = np.where(labels >= 0, np.searchsorted(np.unique(labels[labels >= 0]), labels), -1)
    for region in _regions.regions(labels, names):
        assert names[labels[region.cell]] == region.name
    crossed = [(np.bincount(line[line >= 0]) > 1).sum() for line in labels]
    assert crossed[_regions.best_line(labels, along=1)] == max(crossed[1:-1])


@QUICK
@given(st.text("<>&#;\"'/ abx1", min_size=1))
def test_text_inside_mathematics_makes_no_element(text):
    page = Page(_markup.typeset(rf"\text{{{text}}} + \href{{x}}{{y}}"))
    assert {tag for tag, _ in page.elements} <= {"wbr", *_markup._TAGS}
    assert not page.values("href")


def test_equilibria_prints_and_saves_each_one(capsys):
    assert main(["equilibria", "fish.py:model", "-o", "found.csv"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:3]]
    assert rows == [["Unstable", "node", "0", "0.75"], ["Stable", "node", "6", "-0.75"]]
    assert pd.read_csv("found.csv")["equilibrium_N"].tolist() == pytest.approx([0, 6])


def test_equilibria_over_a_sweep_has_a_row_for_each_slot():
    assert main(["equilibria", "fish.py:model", "--sweep", "E=0.5,2", "-o", "found.csv"]) == 0
    found = pd.read_csv("found.csv").dropna(subset="equilibrium_N")
    columns = found[["E", "equilibrium_N", "eigenvalues_real_0"]]
    np.testing.assert_allclose(columns, [[0.5, 0, 0.5], [0.5, 4, -0.5], [2, 0, -1]])


def test_portrait_passes_on_its_options(monkeypatch):
    seen = {}

    def spy(draw, model, **options):
        seen.update(options, ax=draw(model, **options))

    monkeypatch.setattr(en.plot, "phase_portrait", partial(spy, en.plot.phase_portrait))
    command = "portrait fish.py:model --start N=1 --start N=7 --limit N=2:9 --plot line.pdf"
    assert main(command.split()) == 0
    assert seen["starts"] == [{"N": 1}, {"N": 7}]
    assert seen["ax"].get_xlim() == (2, 9)
    assert Path("line.pdf").read_bytes().startswith(b"%PDF")
    assert main(command.split()) == 2
