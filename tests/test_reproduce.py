"""`ensemble reproduce`: every paper's table, each kind of figure, and how the command fails."""

import ast
import csv
import importlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from ensemble.cli import _reproduce, main
from ensemble.cli._reproduce import beay_saija_2020
from ensemble.cli._reproduce._table import Check

QUICK = "beay_saija_2020"

# Values found symbolically, which the command holds nowhere: (quantity, column, digits).
KNOWN = {
    "almanza_vasquez_2015": [
        ("long run at alpha=5", "ours", "cycle"),
        ("long run at alpha=18", "ours", "coexistence"),
        ("long run at alpha=29", "ours", "exclusion"),
        ("Hopf point in alpha", "ours", "10.0344"),
        ("predator lost at alpha", "ours", "28"),
        ("the extra two solve z + a = 0", "ours", "5, 6"),
    ],
    "beay_et_al_2020": [("third coefficient at omega=0.03", "ours", "0.03480")],
    "beay_saija_2020": [
        ("its leading eigenvalue", "ours", "0.0851"),
        ("x3*", "paper", "10.24"),
        ("m at which E* leaves", "ours", "0.305556"),
        ("second coefficient", "paper", "0.2072"),
        ("dx3*/dm at the defaults", "ours", "-2.400"),
        ("dx3*/dm at delta2=0.02", "ours", "2.466"),
    ],
    "mahmud_mustapha_2021": [
        ("eigenvalues", "ours", "-0.12289, -0.80000, -2.19711"),
        ("long run (b=3, alpha=0.2)", "ours", "extinction"),
    ],
    "stephano_jung_2021": [
        ("its Hopf point in beta", "ours", "0.4898"),
        ("its Hopf point in beta", "ours", "0.3872"),
        ("the centre", "ours", "marginal"),
    ],
}
CORRECTIONS = dict(zip(KNOWN, (2, 1, 5, 3, 2), strict=True))


def module(name):
    return importlib.import_module(f"{_reproduce.__name__}.{name}")


def verdicts(folder):
    with (folder / QUICK / "table.csv").open(newline="") as file:
        return [(row["quantity"], row["verdict"]) for row in csv.DictReader(file)]


@pytest.fixture(autouse=True)
def _two_kinds_of_immigration(monkeypatch):
    """Each variant compiles for seconds. These two differ in who arrives, and how."""
    kinds = {kind: kind for kind in ("prey_constant", "predator_inverse")}
    monkeypatch.setattr(module("stephano_jung_2021"), "_KINDS", kinds)


@pytest.fixture
def stand_ins(monkeypatch):
    """Papers with one row and one blank figure, for tests of the files alone."""
    for name in _reproduce.PAPERS:
        monkeypatch.setattr(module(name), "checks", lambda: [("T", [Check("x", 1.0, paper="1")])])
        monkeypatch.setattr(module(name), "FIGURES", {"map.png": lambda figure: None})


@pytest.fixture
def refusal(capsys):
    def run(*arguments):
        assert main(["reproduce", *map(str, arguments)]) == 2
        output = capsys.readouterr()
        assert not output.out
        return output.err

    return run


@pytest.mark.parametrize("name", _reproduce.PAPERS)
def test_each_paper_agrees_or_is_corrected(name):
    topics = list(module(name).checks())
    checks = [check for _, rows in topics for check in rows]
    assert [check.cells for check in checks if not check.passes] == []
    assert sum(heading.startswith("Correction") for heading, _ in topics) == CORRECTIONS[name]
    for quantity, column, digits in KNOWN[name]:
        found = [getattr(check, column) for check in checks if check.quantity == quantity]
        assert any(Check("", value, paper=digits).passes for value in found), (quantity, found)


def test_the_command_prints_the_table_and_saves_every_figure(tmp_path, capsys):
    assert main(["reproduce", QUICK, "-o", str(tmp_path / "new")]) == 0
    printed = capsys.readouterr().out
    assert "1.82126" in printed
    assert "Disagree: 0." in printed
    figures = {f"figure_{label}.png" for label in ("1", "2", "3", "4a", "4b")} | {"map.png"}
    assert {path.name for path in (tmp_path / "new" / QUICK).iterdir()} == figures | {"table.csv"}
    assert ("x3*", "corrected") in verdicts(tmp_path / "new")


@pytest.mark.parametrize(
    ("name", "file", "entry"),
    [
        ("beay_et_al_2020", "figure_6.png", "Range of the cycle"),
        ("mahmud_mustapha_2021", "extinction.png", "adult predator (V2)"),
        ("almanza_vasquez_2015", "regimes.png", "Stable cycle"),
        ("stephano_jung_2021", "holling_3.png", "0.9"),
    ],
)
def test_the_other_kinds_of_figure_have_a_legend_and_fit(name, file, entry):
    figure = Figure(layout="constrained")
    module(name).FIGURES[file](figure)
    figure.draw_without_rendering()
    (legend,) = figure.legends or [figure.axes[0].get_legend()]
    assert entry in [text.get_text() for text in legend.get_texts()]
    inside = figure.bbox_inches.padded(0.01)
    assert all(inside.contains(*corner) for corner in figure.get_tightbbox().corners())


def test_another_model_disagrees_even_in_listed_corrections(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(beay_saija_2020, "MODEL", beay_saija_2020.MODEL.replace(beta=0.11))
    monkeypatch.setattr(beay_saija_2020, "FIGURES", {})
    assert main(["reproduce", QUICK, "-o", str(tmp_path)]) == 1
    assert "DISAGREES" in capsys.readouterr().out
    rows = verdicts(tmp_path)
    assert {("E0", "agrees"), ("E*", "DISAGREES"), ("x3*", "DISAGREES")} <= set(rows)


@pytest.mark.parametrize(
    ("ours", "paper", "cross_check", "verdict"),
    [
        ([0.7209, 0], "0.720, 0", None, "agrees"),
        ([0.7211, 0], "0.720, 0", None, "DISAGREES"),
        ([0.72, 0.01], "0.720, 0", None, "DISAGREES"),
        ([0.5, 0.5], "0.5", None, "DISAGREES"),
        ([], "0.5", None, "DISAGREES"),
        (np.nan, "0.5", None, "DISAGREES"),
        ("unstable", "stable", None, "DISAGREES"),
        (2.0, "1.0", 2.0, "corrected"),
        (3.0, "1.0", 2.0, "DISAGREES"),
        (1.0, "1.0", 1.0, "DISAGREES"),  # The correction was not shown.
        (2.0, None, 2.0, "confirmed"),
        (np.nan, None, np.nan, "DISAGREES"),
        (2.0, None, None, "DISAGREES"),
    ],
)
def test_verdicts(ours, paper, cross_check, verdict):
    assert Check("x", ours, paper, cross_check).verdict == verdict


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.floats(-20, 20), st.integers(1, 4), st.sampled_from([-1, 1]))
def test_agreement_ends_at_one_unit_of_the_last_digit(value, places, side):
    printed, unit = f"{value:.{places}f}", side * 10.0**-places
    assert Check("x", float(printed) + 0.99 * unit, paper=printed).passes
    assert not Check("x", float(printed) + 1.01 * unit, paper=printed).passes


@pytest.mark.usefixtures("stand_ins")
def test_all_five_are_done_and_nothing_is_replaced_unasked(tmp_path, refusal):
    kept = tmp_path / "stephano_jung_2021" / "map.png"
    kept.parent.mkdir()
    kept.write_text("mine")
    assert "--overwrite" in refusal("-o", tmp_path)
    assert set(tmp_path.rglob("*")) == {kept.parent, kept}
    assert kept.read_text() == "mine"
    assert main(["reproduce", "-o", str(tmp_path), "--overwrite"]) == 0
    assert {path.parent.name for path in tmp_path.glob("*/table.csv")} == set(KNOWN)
    assert kept.read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("stand_ins")
def test_an_interrupted_figure_leaves_no_file(tmp_path, monkeypatch):
    def half_written(figure, path, **_):
        path.write_bytes(b"\x89P")
        raise KeyboardInterrupt

    monkeypatch.setattr(Figure, "savefig", half_written)
    assert main(["reproduce", QUICK, "-o", str(tmp_path)]) == 130
    assert [path.name for path in (tmp_path / QUICK).iterdir()] == ["table.csv"]


def test_bad_input_is_refused_before_the_work(tmp_path, refusal):
    assert "Did you mean 'beay_saija_2020'?" in refusal("Beay-Saija", "-o", tmp_path)
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "file").touch()
    assert "Cannot make the folder" in refusal("-o", tmp_path / "file")
    assert "-o" in refusal(QUICK)


def test_the_papers_use_only_public_names():
    for path in set(Path(_reproduce.__file__).parent.glob("*.py")) - {Path(_reproduce.__file__)}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                assert not node.attr.startswith("_"), (path.name, node.attr)
            elif isinstance(node, ast.Import):
                assert not any(alias.name.startswith("ensemble.") for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("ensemble"):
                assert node.module.startswith(_reproduce.__name__), (path.name, node.module)
