"""A first `ensemble report`, against four first analyses of the same model by the last release.

Each is a whole process, from its start to its exit, with no cache of kernels.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import release
from benchmarks.timing import Row

_TEXT = """\
eaten = a*(1-m)*x*y/(1+(1-m)*x)
x' = x*(1-x/K) - eaten
y' = c*eaten - d*y
par a=1, m=0.3, K=5, c=0.8, d=0.35
init x=1, y=0.5
done
"""
_REPORT = "-m ensemble report refuge.ode --sweep m=0:0.95 --sweep a=0.4:2 -o report --overwrite -q"
# The map is the report's. The report sweeps `attractors` along lines only, so that grid is small.
_ANALYSES = """\
import numpy as np
import ensemble as en

def rhs(t, state, p):
    x, y = state
    eaten = p.a * (1 - p.m) * x * y / (1 + (1 - p.m) * x)
    return x * (1 - x / p.K) - eaten, p.c * eaten - p.d * y

def plane(count):
    return en.grid(m=np.linspace(0, 0.95, count), a=np.linspace(0.4, 2, count))

model = en.Model(rhs, dict(x=1, y=0.5), dict(a=1, m=0.3, K=5, c=0.8, d=0.35))
en.stability_map(model, plane(200), progress=False)
en.boundaries(model, plane(200), progress=False)
en.bifurcations(model, "m", (0, 0.95), progress=False)
en.attractors(model, plane(30), progress=False)
"""


def _seconds(arguments: list[str], home: str, folder: str) -> tuple[float, float]:
    """The time on the clock, and on all cores together."""

    def clocks() -> np.ndarray:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])

    environment, before = os.environ | {"PYTHONPATH": home, "ENSEMBLE_CACHE": "off"}, clocks()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True)
    return tuple(clocks() - before)


def run(quick: bool) -> list[Row]:
    """Medians over turns. The target is a `ratio` of at most 2."""
    with release.unpacked() as home, tempfile.TemporaryDirectory() as folder:
        if home is None:
            return [release.LEFT_OUT]
        Path(folder, "refuge.ode").write_text(_TEXT)
        # Both copies get their bytecode first, as installing them would give it.
        sources = [home, release.ROOT / "ensemble", release.ROOT / "ensemble" / "models"]
        subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)
        turns = [
            _seconds(_REPORT.split(), str(release.ROOT), folder)
            + _seconds(["-c", _ANALYSES], home, folder)
            for _ in range(1 if quick else 3)
        ]
        if 'class="failure"' in Path(folder, "report", "index.html").read_text("utf-8"):
            raise RuntimeError("A part of the report failed, so its time means nothing.")
    ours, ours_cpu, theirs, theirs_cpu = np.median(turns, axis=0)
    return [
        {
            "case": "a first report",
            "first_s": ours,
            "cpu_s": ours_cpu,
            "release_s": theirs,
            "release_cpu_s": theirs_cpu,
            "ratio": ours / theirs,
        }
    ]
