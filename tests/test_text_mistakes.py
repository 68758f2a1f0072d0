"""Whatever is wrong with a text gives a ValueError with its place and a fix."""

import random
import re

import pytest

import ensemble as en
from ensemble.text.positivity import stays_nonnegative
from ensemble.text.reading import checked
from ensemble.text.source import Source


@pytest.mark.parametrize(
    ("text", "line", "column", "words"),
    [
        ("x'=2x", 1, 5, "write 2*x"),
        ("x'=x(1+x)", 1, 4, "write x*(...)"),
        ("x'=(1+x)(1-x)", 1, 9, "operator is missing"),
        ("par rate=1\r\nx'=rte*x", 2, 4, "Did you mean 'rate'"),
        ("par a=1\nx'=ax", 2, 4, "write a*x"),
        ("x'=e^x", 1, 4, "exp(x)"),
        ("x'=1+\\\n  (x*(1-x)", 2, 3, "never closed"),
        ("x'=1-x)", 1, 7, "No bracket is open"),
        ("x'=x*[1-x]", 1, 6, "round brackets"),
        ("x'=1\u2212x", 1, 5, "Type '-'"),
        ("x\u2019=1", 1, 2, 'Type "\'"'),
        ("x'=x\xb2", 1, 5, "Type '^2'"),
        ("x'=x+\n1", 1, 6, "continue"),
        ("x'=x\n +1", 2, 2, "continue"),
        ("x'=0,5*x", 1, 5, "decimals"),
        ("x'=a\npar a=0,5", 2, 8, "decimals"),
        ("x'=a\npar a=1/2", 2, 7, "plain number"),
        ("x'=1\nx(0)=2*3", 2, 6, "plain number"),
        ("x'=k\npar K=1,k=2", 2, 9, "letter case"),
        ("T'=1", 1, 1, "is time"),
        ("x'=a\na=b\nb=x", 2, 3, "Move line 3"),
        ("x'=f(x)\nf(u)=f(u)", 2, 6, "itself"),
        ("x'=b\n!b=x", 2, 2, "Remove the '!'"),
        ("x'=q\naux q=1", 1, 4, "'aux'"),
        ("x'=max(x)", 1, 4, "takes 2"),
        ("x'=3*not(x)", 1, 6, "brackets"),
        ("x'=1\ninit y=1", 2, 6, "no equation"),
        ("x[0..2]'=x[j-1]", 1, 11, "cannot be negative"),
        ("x[1..2]'=x[j+1]", 1, 10, "'x3'"),
        ("x'=shift(x,1)", 1, 10, "No state"),
        ("x'=1\nbirth rate=2", 2, 1, "not a keyword"),
        ("x'=a\npar a=1\nglobal 1 x {a=0}", 3, 13, "a'=0"),
        ("# nothing", 1, 1, "no differential equation"),
    ],
)
def test_a_mistake_has_a_place_and_a_fix(text, line, column, words):
    with pytest.raises(ValueError, match=f"line {line}, column {column}: .*{re.escape(words)}"):
        en.parse(text)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("markov z 2", "markov"),
        ("volt u=1", "volterra"),
        ("tabular f f.tab", "table"),
        ("solv y=1", "solve"),
        ("0=x-1", "0="),
        ("y(t+1)=y", "discrete"),
        ("@ dt=1, METH=Discrete", "Discrete"),
        ("@ method=0", "Discrete"),
        ("y'=del_shft(x,0,1)", "del_shft"),
        ("y'=ran(1)", "ran"),
        ("y'=int{exp(-t)#x}", "int"),
        ("global 0 x {x=1}", "global 0"),
        ("global 1 x {arret=1}", "arret"),
        ("#include more.ode", "#include"),
    ],
)
def test_an_unsupported_feature_is_refused_by_name(line, name):
    with pytest.raises(ValueError, match=f"line 2, .*{re.escape(name)}.* is not supported"):
        en.parse(f"x'=1\n{line}")


@pytest.mark.parametrize(
    ("line", "words"),
    [("@ t0=1", "t0=1"), ("@ fold=x", "not wrapped"), ("# note \\\ny'=1", "part of it")],
)
def test_a_line_that_does_less_than_it_seems_gives_a_warning(line, words):
    with pytest.warns(UserWarning, match=words):
        assert list(en.parse(f"x'=t\n{line}").states) == ["x"]


TOO_LARGE = {
    "brackets": "x'=" + "(" * 5000 + "x" + ")" * 5000,
    "signs": "x'=" + "-" * 5000 + "x",
    "range": "x[0..999999999]'=1",
    "states": "x[0..1000]'=1",
    "sum": "x'=sum(0,1e18)of(x)",
    "calls": "x'=f900(x)\nf0(u)=u\nf[1..900](u)=f[j-1](u)",
    "doubling": "x'=f40(x)\nf0(u)=sin(u)\nf[1..40](u)=f[j-1](f[j-1](u))",
    "derived": "x'=a0\n!a[0..899]=a[j+1]\npar a900=1",
    "lines": "\n" * 60_000,
    "text": "#" * 1_000_001,
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_limits(name):
    with pytest.raises(ValueError, match="the limit of"):
        en.parse(TOO_LARGE[name])


def test_a_long_sum_and_the_deepest_brackets_are_read():
    assert stays_nonnegative(checked(Source("x'=" + "+".join(["x"] * 5000))))
    assert stays_nonnegative(checked(Source("x'=" + "1+2*tanh(" * 40 + "x" + ")^2" * 40)))


VALID = """par a=1, b=-2.5e-1
number n=2
!c=a*n
f(u,v)=if(u>v)then(u^n)else(mod(v,3))
q=heav(x-1)*ln(a/x) + \\
  sum(1,2)of(shift(z1,i'-1))
dx/dt=f(x,q)-c*x/(1+y)
y'=not(x<b)|y&1
%[1..2]
z[j]'=[j]-z[j]
%
z[1..2](0)=[j]/2
init x=1 y=2
aux all=x+y
global -1 {x-.5} {x=x/2;y=x}
@ total=5
done
"""
PIECES = [*re.findall(r"\w+|\W", VALID), *'\r\t\0#"\u2212\xb2\xdf\u0130\u0663', "1e999", "0", "[j]"]


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_text_is_read_or_gives_a_clear_error(seed):
    rng, read = random.Random(seed), 0
    for _ in range(400):
        pieces = re.findall(r"\w+|\W", VALID)
        for _ in range(rng.choice([1, 1, 2, 5])):
            at = rng.randrange(len(pieces))
            pieces[at : at + rng.randrange(3)] = rng.choices(PIECES, k=rng.randrange(3))
        source, message = Source("".join(pieces)), ""
        try:
            stays_nonnegative(checked(source))
            read += 1
        except ValueError as error:
            message = str(error)
        if message:
            place = re.fullmatch(r"At line (\d+), column (\d+): .{20,}", message)
            assert place, source.text
            assert int(place[2]) <= len(source.text.split("\n")[int(place[1]) - 1]) + 1
    assert 20 < read < 300
