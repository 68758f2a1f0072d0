"""Bifurcation diagrams and maps of attractors, from Python and from the command."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from problems import one_state

import ensemble as en
from ensemble.cli import main

EXAMPLES = Path(__file__).parents[1] / "examples"
GRID = "--sweep omega=0.005:0.1:8 --sweep alpha2=0.31:1:8"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def axes():
    return Figure().add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_figure_6_of_stage_competition():
    result = runpy.run_path(str(EXAMPLES / "stage_competition_diagram.py"))["result"]
    ax = plt.gca()
    assert [text.get_text() for text in ax.texts] == ["T 0.3343", "H 0.3922", "H 0.5822"]
    assert "Range of the cycle" in legend(ax)
    first, last = result.value.values[1:]
    between = (result.cycle_value > first) & (result.cycle_value < last)
    assert (result.cycle_period.notnull() == between).all()
    highest = result.cycle_maximum.sel(state="u3")
    assert_allclose(np.interp(0.5, result.cycle_value, highest), 0.150560396, rtol=1e-3)
    assert_allclose(ax.collections[0].get_edgecolor(), ax.collections[0].get_facecolor())
    outline = ax.collections[0].get_paths()[0].vertices
    assert_allclose([outline[:, 0].min(), outline[:, 0].max()], [first, last])
    dashed = [line.get_xydata() for line in ax.lines if line.get_linestyle() == "--"]
    (interior,) = (line for line in dashed if line[:, 1].min() > 0)
    assert_allclose(sorted(interior[[0, -1], 0]), [first, last], atol=1e-5)


def test_figure_5_of_stage_competition():
    model = en.models.stage_competition
    grid = en.grid(omega=np.linspace(0.005, 0.1, 8), alpha2=np.linspace(0.31, 1, 8))
    result, curves = en.attractors(model, grid), en.boundaries(model, grid)
    ax = en.plot.regimes(result, boundaries=curves, x="alpha2", ax=axes())
    assert legend(ax) == [
        "Equilibrium with states absent",
        "Equilibrium",
        "Cycle",
        "Hopf bifurcation (supercritical)",
        "Transcritical bifurcation",
    ]
    alpha2, omega = ax.lines[1].get_data()
    assert_allclose(alpha2, 0.3 * (1 + omega / 0.2625))
    survivors = en.plot.regimes(result, by="survivors", ax=axes())
    assert legend(survivors) == ["u1 + u2", "u1 + u2 + u3"]
    with pytest.raises(ValueError, match="same 2-D grid"):
        en.plot.regimes(result.isel(omega=0), boundaries=curves)


def test_a_branch_that_runs_to_infinity_leaves_the_frame():
    result = en.bifurcations(one_state(lambda x, p: 1 - p.a * x, a=1.0), "a", (-1, 1))
    assert 1 < en.plot.diagram(result, ax=axes()).get_ylim()[1] < 100
    with pytest.raises(ValueError, match="no state 'y'"):
        en.plot.diagram(result, "y")
    with pytest.raises(ValueError, match=r"en\.bifurcations"):
        en.plot.diagram(xr.Dataset())


def test_the_bifurcations_command(capsys):
    command = "bifurcations stage_competition --sweep alpha2={} -o {}"
    assert main(command.format("0.3:0.7", "points.csv").split()) == 0
    assert "0.3922055238" in capsys.readouterr().out
    assert pd.read_csv("points.csv").kind.tolist() == ["transcritical", "hopf", "hopf"]
    assert main(command.format("0.8:0.9", "none.csv").split()) == 0
    assert pd.read_csv("none.csv").empty
    assert main(command.format("0.3:0.7", "all.nc --plot d.png --state u1").split()) == 0
    assert Path("d.png").stat().st_size > 0
    assert "Range of the cycle" in legend(en.plot.diagram(xr.load_dataset("all.nc"), ax=axes()))


def test_the_attractors_command(capsys):
    assert main(["attractors", "stage_competition"]) == 0
    assert "Period: 41.187" in capsys.readouterr().out
    assert (
        main(f"attractors stage_competition {GRID} --starts 2 -o a.csv --plot a.png".split()) == 0
    )
    assert set(pd.read_csv("a.csv").behaviour) == {"CYCLE", "EQUILIBRIUM"}


def test_a_map_with_boundaries():
    assert main(f"map stage_competition {GRID} --boundaries --plot m.svg".split()) == 0
    assert "Hopf bifurcation" in Path("m.svg").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("bifurcations stage_competition", "--sweep"),
        ("bifurcations stage_competition --sweep omega=1", "lo:hi"),
        ("bifurcations stage_competition --sweep omega=1:1", "is empty"),
        ("bifurcations stage_competition --sweep omega=0:1 --sweep alpha2=0:1", "one --sweep"),
        ("bifurcations stage_competition --sweep omega=0:1 --state u4", "no state"),
        ("attractors stage_competition --plot a.png", "one or two"),
        (f"map stage_competition {GRID} --boundaries", "--plot"),
    ],
)
def test_mistakes_at_the_command(command, message, capsys):
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", ["bifurcations", "cycles"])
def test_an_element_cannot_be_varied_and_fixed_under_two_spellings(command, capsys):
    Path("pair.py").write_text(
        "import ensemble as en\n"
        "model = en.Model(lambda t, y, p: y * (p.r - y), {'x': 1, 'y': 1}, {'r': [1.0, 2.0]})"
    )
    assert main([command, "pair.py:model", "--sweep", "r[1]=0:1", "--set", "r[-1]=3"]) == 2
    assert "both varied and fixed" in capsys.readouterr().err
