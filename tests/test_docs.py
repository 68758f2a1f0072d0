"""Run all the code that the README, the manual and the examples show, and build the manual.

A page's blocks run in order, in one namespace and an empty folder. A block whose title is a file's
name is saved under it, and one titled "Output" must be what the block before it printed.
With REDRAW=1, the pictures that a page draws replace those that it shows.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import nbformat
import pytest

import ensemble as en
from ensemble.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

# A failed cell or a doubtful fit would be a poor lesson.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def short(path):
    return path.relative_to(ROOT).as_posix()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    plt.switch_backend("agg")
    with dask.config.set({"jobqueue.slurm.scheduler-options": LOOPBACK}):
        yield
    plt.close("all")


def run_page(page, capsys):
    text, namespace, printed = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, ""
    assert text.count("```") == 2 * len(FENCE.findall(text)), "A block is not fenced properly."
    for block in FENCE.finditer(text):
        language, code = block[2], textwrap.dedent(block[4])
        title = "".join(re.findall(r'title="(.+?)"', block[3]))
        line = text.count("\n", 0, block.start(4))
        if title == "Output":
            assert printed.split() == code.split(), f"{page.name}, line {line}:\n{printed}"
        elif title:
            Path(title).write_text(code, encoding="utf-8")
        if language == "python":
            # The padding makes tracebacks point at the page's own lines.
            exec(compile("\n" * line + code, page, "exec"), namespace)
        elif language == "sh":
            for command in re.findall(r"^(?:\S*/)?ensemble (.*)", code.replace("\\\n", ""), re.M):
                assert main(shlex.split(command, comments=True)) == 0, command
        printed = capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=short)
def test_page(page, capsys):
    run_page(page, capsys)
    if os.environ.get("REDRAW") and page.parent != ROOT:
        for shown in re.findall(r"\]\((\S+\.png)\)", page.read_text(encoding="utf-8")):
            if (drawn := Path(Path(shown).name)).exists():
                shutil.copy(drawn, page.parent / shown)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("- item\n\n    ```python\n    1 / 0\n    ```", ZeroDivisionError),
        ("```sh\nmake\nensemble models \\\n  nonesuch  # comment\n```", AssertionError),
        ('```python\nprint(1)\n```\n```text title="Output"\n2\n```', AssertionError),
        ("```python\nnever_closed = True", AssertionError),
    ],
)
def test_a_faulty_page_fails(text, error, capsys):
    Path("page.md").write_text(text)
    with pytest.raises(error):
        run_page(Path("page.md"), capsys)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=short)
def test_example_draws_a_figure(script):
    runpy.run_path(str(script), run_name="__main__")
    (figure,) = Path().glob("*.png")
    assert plt.imread(figure).std() > 0


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.ipynb")), ids=short)
@pytest.mark.long
def test_notebook(path):
    notebook, namespace = nbformat.read(path, as_version=4), {"__name__": "__main__"}
    nbformat.validate(notebook)
    for number, cell in enumerate(notebook.cells, 1):
        if cell.cell_type == "code":
            exec(compile(cell.source, f"{path.name}, cell {number}", "exec"), namespace)


def test_the_manual_builds_strictly_with_every_public_name(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    api = (tmp_path / "api.html").read_text(encoding="utf-8")
    modules = en, en.events, en.outcomes, en.plot
    public = [f"{m.__name__}.{name}" for m in modules for name in m.__all__]
    public.remove("ensemble.Outcome")  # It is listed under ensemble.outcomes.
    assert [name for name in public if f'id="{name}"' not in api] == []
    assert "<blockquote>" not in api, "An example in a docstring is not shown as code."
