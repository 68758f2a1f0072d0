"""Texts and tables that are easy to read in a way that their author did not mean."""

import pytest

import ensemble as en
from ensemble.cli import main
from ensemble.fitting._data import observations

CUSP = "x' = h + x - x^3 \n par h=0 \n init x=0.5"
decay = en.parse("x' = -x")


def test_ranges_count_in_the_proof_that_states_are_nonnegative():
    assert en.parse(CUSP, ranges={"h": (0, 1)}).nonnegative
    assert not en.parse(CUSP, ranges={"h": (-1, 1)}).nonnegative
    assert en.parse(CUSP, ranges={"h": (-1, 1)}, nonnegative=True).nonnegative


def test_the_command_finds_an_equilibrium_that_its_values_make_negative(tmp_path, capsys):
    (path := tmp_path / "cusp.ode").write_text(CUSP)
    main(["equilibria", str(path), "--set", "h=-6"])
    out, err = capsys.readouterr()
    assert "-2" in out
    assert "either sign" in err


def test_a_negative_index_under_a_power_gives_a_warning():
    with pytest.warns(UserWarning, match=r"write \(\[j-3\]\)"):
        en.parse("x[1..2]' = exp(-[j-3]^2)")
    assert en.parse("x[1..2]' = ([j-3])^2").field(0, [0, 0]).tolist() == [4, 1]


def test_a_temperature_is_not_taken_for_the_time():
    data = {"Day": [0, 1, 2], "T": [20.5, 21, 19], "x": [3, 4, 5]}
    with pytest.raises(ValueError, match="may be in 'T' or 'Day'"):
        observations(decay, data, "linear", columns=["x"])
    assert observations(decay, {"T": [0, 1], "x": [3, 4]}, "linear").t.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("name", "times", "doubt"),
    [
        ("Week", [51, 52, 1, 2], "start again"),
        ("Week", [202051, 202052, 202101, 202102], "without hyphens"),
        ("Date", [200130, 200131, 200201, 200202], "without hyphens"),
        ("Date", [30012020, 31012020, 1022020, 2022020], "without hyphens"),
        ("Week", [4, 3, 2, 1], ""),
        ("Week", [1, 2, 1, 2], ""),
    ],
)
def test_times_from_a_calendar_are_doubted(name, times, doubt):
    doubts = observations(decay, {name: times, "x": [3, 4, 5, 6]}, "linear").doubts
    assert bool(doubts) == bool(doubt)
    assert doubt in " ".join(doubts)


def test_different_names_never_look_alike_in_latex():
    model = en.parse("x' = k1 - k_1*x \n par k1=1, k_1=2")
    one, other = r"\text{k1}", r"\text{k}\_\text{1}"
    assert f"{one} - {other} x" in model.to_latex()
    assert rf"\frac{{{one}}}{{{other}}}" in en.conditions(model).to_latex()
