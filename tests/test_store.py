"""The store: what it gives back, what it survives and what it refuses."""

import errno
import fcntl
import json
import os
import pickle
import resource
import shutil
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import killing
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from killing import MODEL, OVER
from problems import decay

import ensemble as en
from ensemble import runner
from ensemble.cli import _outputs, _tabular, main
from ensemble.runner import lazy, locking, store, sweeping, tiling
from ensemble.runner.netcdf import write_netcdf
from ensemble.runner.work import Work
from ensemble.space import Space

RATES = en.grid(k=np.linspace(0.5, 2, 70))
MAP = "map stage_competition --sweep omega=0.005:0.1:23 --sweep alpha2=0.3:1:19"


def assert_same_bits(found, expected):
    xr.testing.assert_identical(found, expected)
    for name, variable in expected.data_vars.items():
        assert found[name].values.tobytes() == variable.values.tobytes(), name


def contents(folder):
    return {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in folder.rglob("*") if p.is_file()}


def logged(folder):
    log = folder / "_ensemble/run.log"
    return len(log.read_text().splitlines()) if log.exists() else 0


def assert_unreadable(folder):
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(folder, consolidated=False)


@pytest.fixture(scope="module")
def unbroken():
    return en.stability_map(MODEL, OVER)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the chunks that are computed."""
    numbers, call = [], Work.__call__
    monkeypatch.setattr(Work, "__call__", lambda *args: numbers.extend(args[2]) or call(*args))
    return numbers


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "call",
    [
        lambda **where: en.stability_map(MODEL, OVER, **where),
        lambda **where: en.equilibria(MODEL, OVER, **where),
        lambda **where: en.equilibria(MODEL, **where),
        lambda **where: en.simulate(decay, RATES, t=[0, 1, 2], **where),
        lambda **where: en.simulate(
            decay, en.table({"k": [1, 2, 3], "site": ["Å", "", "a b"]}), t=1, **where
        ),
    ],
)
def test_a_stored_result_is_the_one_in_memory_and_is_computed_once(call, folder, computed):
    expected = call()
    assert_same_bits(call(store=folder), expected)
    assert_same_bits(xr.open_zarr(folder), expected)
    assert_same_bits(xr.open_zarr(folder, consolidated=False), expected)
    before = contents(folder)
    computed.clear()
    assert_same_bits(pickle.loads(pickle.dumps(call(store=str(folder)))), expected)
    assert not computed
    assert contents(folder) == before


@pytest.mark.long
def test_killed_at_any_moment_a_sweep_resumes_to_the_same_bits(tmp_path, unbroken, computed):
    rng = np.random.default_rng(5)
    chunks = len(store.portable_tiling(*job_of(MODEL, OVER)))
    # Each chunk takes 23 operations. Starting and ending are brief, so they get kills of their own.
    apart = [*rng.integers(1, 23 * chunks, 20), *range(1, 12), *range(-1, -26, -3)]
    plan = [(f"{tmp_path}/{i}.zarr", int(moment)) for i, moment in enumerate(apart)]
    plan += [(f"{tmp_path}/again.zarr", int(moment)) for moment in [130, *rng.integers(34, 88, 18)]]
    ended = subprocess.run(
        [sys.executable, killing.__file__, json.dumps(plan)],
        env=os.environ | {"ENSEMBLE_BACKEND": "native", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert ended.stdout.split() == [str(-signal.SIGKILL.value)] * len(plan), ended.stderr
    assert logged(tmp_path / "again.zarr") > 0
    for name in dict(plan):
        assert_unreadable(folder := tmp_path / name)
        done = logged(folder)
        computed.clear()
        assert_same_bits(en.stability_map(MODEL, OVER, store=folder), unbroken)
        assert len(computed) == chunks - done
        assert_same_bits(xr.open_zarr(folder, chunks=None), unbroken)
        assert not list(folder.glob("_ensemble/drafts*"))


def job_of(model, over):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ensemble.sweep._regimes.run", lambda *args: args)
        return en.stability_map(model, over)


def fill_disk_at(monkeypatch, chunk):
    write = store.Writer.__call__

    def until_full(writer, number, arrays):
        if number == chunk:
            write(replace(writer, names=writer.names[:1]), number, arrays)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(writer, number, arrays)

    monkeypatch.setattr(store.Writer, "__call__", until_full)


def test_a_sweep_that_meets_a_full_disk_resumes(folder, unbroken, computed):
    with pytest.MonkeyPatch.context() as patch:
        fill_disk_at(patch, 9)
        with pytest.raises(OSError, match=r"No space left.*repeat the call to resume"):
            en.stability_map(MODEL, OVER, store=folder)
    assert_unreadable(folder)
    computed.clear()
    assert_same_bits(en.stability_map(MODEL, OVER, store=folder), unbroken)
    assert 9 in computed
    assert len(computed) < logged(folder)


def test_a_write_that_the_system_cuts_short_does_not_count(folder):
    over, times = en.grid(k=np.linspace(0.5, 2, 200_000)), [0, 1, 2]
    expected, limit = en.simulate(decay, over, t=times), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limit[1]))
    try:
        with pytest.raises(OSError, match="File too large"):
            en.simulate(decay, over, t=times, store=folder)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert logged(folder) == 0
    assert_same_bits(en.simulate(decay, over, t=times, store=folder), expected)


def test_files_lost_to_a_power_cut_are_computed_again(folder, unbroken, computed):
    en.stability_map(MODEL, OVER, store=folder)
    (folder / "regime/c.1.0").unlink()
    (folder / "leading_real/c.2.0").write_bytes(b"")
    (zeroed := folder / "equilibrium/c.3.1.0").write_bytes(bytes(zeroed.stat().st_size))
    log = folder / "_ensemble/run.log"
    lines = sorted(log.read_text().splitlines(), key=lambda line: line.startswith("0 "))
    log.write_text("\n".join(lines)[:-2])
    computed.clear()
    assert_same_bits(en.stability_map(MODEL, OVER, store=folder), unbroken)
    assert sorted(computed) == [0, 2, 4, 7]


def test_resumed_and_finished_runs_warn_of_every_failed_cell(folder):
    def warning(**where):
        with pytest.warns(RuntimeWarning) as caught:
            en.simulate(decay, RATES, t=50, max_steps=1, **where)
        return [str(one.message) for one in caught]

    expected = warning()
    assert "70 of 70" in expected[0]
    with pytest.MonkeyPatch.context() as patch:
        fill_disk_at(patch, 4)
        with pytest.raises(OSError, match="No space"):
            en.simulate(decay, RATES, t=50, max_steps=1, store=folder)
    assert warning(store=folder) == warning(store=folder) == expected


def test_a_run_resumes_with_other_cores(folder, unbroken, monkeypatch):
    with pytest.MonkeyPatch.context() as patch:
        fill_disk_at(patch, 20)
        with pytest.raises(OSError, match="No space"):
            en.stability_map(MODEL, OVER, store=folder)
    moved = folder.rename(folder.with_name("moved.zarr"))
    monkeypatch.setattr("ensemble.runner.limits.cores", lambda: 7)
    assert_same_bits(en.stability_map(MODEL, OVER, store=moved), unbroken)


def test_chunks_taken_many_at_once_as_on_a_gpu_give_the_same_store(folder, unbroken, monkeypatch):
    tasks = sweeping._tasks
    monkeypatch.setattr(sweeping, "_tasks", lambda *args: tasks(*args[:3], "gpu", 3))
    assert_same_bits(en.stability_map(MODEL, OVER, store=folder), unbroken)


def _sites(last):
    return en.table({"k": np.arange(9), "site": [*"abcdefgh", last]})


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": decay.replace(x=7)}, "value x is 1.0 there and 7.0 here"),
        ({"over": _sites("z")}, "label site is 9 values from a to i"),
        ({"over": en.table({"k": [0, 1, 2, 3, 4 + 1e-15, 5, 6, 7, 8]})}, "sweep k is 9 values"),
        ({"over": en.grid(k=np.arange(9))}, r"space is table\(k\) there and grid\(k\) here"),
        ({"t": [0, 0.5, 2]}, r"coordinate t is \[0.0, 1.0, 2.0\] there"),
        ({"rtol": 1e-4}, "option rtol is 1e-08 there and 0.0001 here"),
    ],
)
def test_a_different_run_is_refused_with_what_differs(folder, change, named):
    call = {"model": decay, "over": _sites("i"), "t": [0, 1, 2], "store": folder}
    en.simulate(**call)
    before = contents(folder)
    with pytest.raises(ValueError, match=named):
        en.simulate(**call | change)
    assert contents(folder) == before


def test_a_changed_array_in_the_equations_or_another_analysis_is_refused(folder):
    weights = np.ones(50)
    model = en.Model(lambda t, y, p: -p.k * y * (weights * p.k).sum(), {"x": 1}, {"k": 1})
    en.simulate(model, t=1, store=folder)
    with pytest.raises(ValueError, match="analysis is simulate there and equilibria here"):
        en.equilibria(MODEL, store=folder)
    weights[25] = 2
    with pytest.raises(ValueError, match="the equations differ"):
        en.simulate(model, t=1, store=folder)


def test_the_precision_reaches_threads_variables_and_the_fingerprint(folder):
    def compute(engine, members):
        return {"third": np.full(len(members), jax.numpy.ones(()).item() / jax.numpy.array(3.0))}

    def run():
        variables = {"third": runner.Variable("a third")}
        job = runner.Job("thirds", decay, "", compute, variables, {}, {}, failed, "", 16)
        return runner.run(job, RATES, store=folder)

    def failed(found):
        return np.full(len(found["third"]), jax.numpy.ones(()).dtype != np.float64)

    with jax.enable_x64(False):
        result = run()
    assert result.third.dtype == xr.open_zarr(folder).third.dtype == np.float32
    assert json.loads(result.attrs["options"])["dtype"] == "float32"
    with pytest.raises(ValueError, match="dtype is float32 there and float64 here"):
        run()


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "newer", "damaged"])
def test_what_is_not_our_store_is_left_alone(folder, kind):
    if kind == "file":
        folder.write_text("thesis")
    elif kind == "zarr":
        xr.Dataset({"a": 1}).to_zarr(folder, consolidated=False)
    else:
        path = folder / ("thesis.txt" if kind == "folder" else "_ensemble/run.json")
        path.parent.mkdir(parents=True)
        path.write_text('{"format_version": 2}' if kind == "newer" else "thesis")
    before = contents(folder.parent)
    with pytest.raises(ValueError, match="format_version 2" if kind == "newer" else "not a store"):
        en.simulate(decay, t=1, store=folder)
    assert contents(folder.parent) == before


def without_flock(monkeypatch, code):
    def unsupported(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", unsupported)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_run_killed_on_another_node_says_how_to_resume(folder, monkeypatch, code):
    def leave(host, pid=1):
        (lease := folder / "_ensemble/lease-1").write_text(json.dumps({"host": host, "pid": pid}))
        (folder / "zarr.json").unlink()
        return lease

    without_flock(monkeypatch, code)
    expected = en.simulate(decay, RATES, t=1, store=folder).load()
    lease = leave("another-node")
    with pytest.raises(ValueError, match=rf"another-node.*in 1\d\d s, or delete {lease}"):
        en.simulate(decay, RATES, t=1, store=folder)
    assert list(folder.glob("_ensemble/lease*")) == [lease]
    os.utime(lease, (0, lease.stat().st_mtime - 121))
    assert_same_bits(en.simulate(decay, RATES, t=1, store=folder), expected)
    # On this node, it is known at once that the process has gone.
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        leave(socket.gethostname(), ended.pid)
    assert_same_bits(en.simulate(decay, RATES, t=1, store=folder), expected)
    assert not list(folder.glob("_ensemble/lease*"))


def test_without_flock_a_live_run_renews_its_lease(tmp_path, monkeypatch):
    without_flock(monkeypatch, errno.ENOSYS)
    monkeypatch.setattr(locking, "_RENEWAL_SECONDS", 0.001)
    renewed, utime = threading.Event(), os.utime
    with locking.sole_writer(tmp_path, tmp_path):
        (lease,) = tmp_path.glob("lease-*")
        utime(lease, (0, 0))
        monkeypatch.setattr(os, "utime", lambda path: utime(path) or renewed.set())
        assert renewed.wait(120)
        with (
            pytest.raises(ValueError, match="Another run"),
            locking.sole_writer(tmp_path, tmp_path),
        ):
            pass


@pytest.mark.parametrize("flock", [True, False])
def test_a_second_writer_is_refused(folder, unbroken, monkeypatch, flock):
    if not flock:
        without_flock(monkeypatch, errno.ENOSYS)
        monkeypatch.setattr(locking, "_RENEWAL_SECONDS", 1000)
    started, go, call = threading.Event(), threading.Event(), Work.__call__

    def held(*args):
        started.set()
        go.wait(120)
        return call(*args)

    monkeypatch.setattr(Work, "__call__", held)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(en.stability_map, MODEL, OVER, store=folder)
        try:
            assert started.wait(120)
            before = contents(folder)
            with pytest.raises(ValueError, match=r"Another run.* writing"):
                en.stability_map(MODEL, OVER, store=folder)
            assert contents(folder) == before
        finally:
            go.set()
        assert_same_bits(first.result(), unbroken)


@pytest.mark.parametrize("call", [en.stability_map, en.equilibria])
def test_what_cannot_fit_is_refused_before_any_work(call, folder, computed):
    huge = en.grid({name: np.linspace(0.1, 1, 10**5) for name in ("omega", "alpha1", "alpha2")})
    with pytest.raises(MemoryError, match=r"would take \d+\.\d PiB.*store="):
        call(MODEL, huge)
    with pytest.raises(ValueError, match=r"would take \d+\.\d PiB.*free on the disk"):
        call(MODEL, huge, store=folder)
    assert not computed
    assert not folder.exists()


def test_a_result_whose_store_has_gone_or_changed_gives_an_error_and_no_values(folder):
    old = en.simulate(decay, RATES, t=1, store=folder)
    loaded = old.compute()
    shutil.rmtree(folder)
    with pytest.raises(OSError, match="moved, deleted or changed"):
        old.status.load()
    new = en.simulate(decay, RATES, t=2, store=folder)
    with pytest.raises(OSError, match="moved, deleted or changed"):
        old.trajectory.load()
    (folder / "status/c.1").unlink()
    with pytest.raises(OSError, match="moved, deleted or changed"):
        new.status.load()
    assert_same_bits(loaded, en.simulate(decay, RATES, t=1))


def test_mistakes_in_the_keywords(folder):
    for where, message in [
        ({"stor": folder}, "Did you mean 'store'"),
        ({"store": True}, "path of a folder"),
        ({"store": "memory://run.zarr"}, "mounted disk"),
        ({"store": folder / "deeper"}, "parent folder exists"),
        ({"client": "a cluster"}, "must be a dask.distributed.Client"),
        ({"devices": 99}, "must be from 1 to"),
        ({"devices": []}, "devices must be"),
        ({"devices": "abacus"}, "no 'abacus' device"),
    ]:
        with pytest.raises((ValueError, TypeError, OSError), match=message):
            en.simulate(decay, t=1, **where)
    with pytest.raises(ValueError, match="cannot name an array"):
        en.simulate(
            decay, Space({"k": np.ones(1)}, False, {"..": np.array(["a"])}), t=1, store=folder
        )
    with pytest.raises(ValueError, match="no chunks to store"):
        en.boundaries(MODEL, OVER, store=folder)
    with pytest.raises(ValueError, match="no chunks to store"):
        en.bifurcations(MODEL, "alpha2", (0.3, 1), store=folder)
    assert not list(folder.parent.iterdir())


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 7), max_size=4).map(tuple), st.integers(1, 100))
def test_chunks_are_boxes_of_consecutive_cells_that_cover_the_space(shape, most):
    tiles, flat = tiling.tiled(shape, most), np.arange(np.prod(shape, dtype=int))
    parts = [flat.reshape(shape)[box].ravel().tolist() for box in tiles]
    assert parts == [list(tiles.cells(number)) for number in range(len(tiles))]
    assert np.concatenate(parts).tolist() == flat.tolist()
    assert max(map(len, parts)) <= most


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return en.stability_map(MODEL, OVER, store=tmp_path_factory.mktemp("lazy") / "run.zarr")


def _keys(n):
    index = st.integers(-n, n - 1)
    return index | st.slices(n) | st.lists(index, min_size=1, max_size=6)


@settings(derandomize=True, deadline=None)
@given(key=st.tuples(_keys(23), _keys(19), _keys(3)))
def test_any_part_can_be_read_lazily(stored, unbroken, key):
    if (expected := unbroken.equilibrium[key]).size:
        xr.testing.assert_identical(stored.equilibrium[key], expected)


@pytest.fixture
def reads(monkeypatch):
    """The size of each read from a store, with blocks made small."""
    sizes, read = [], lazy.Stored._read

    def counted(array, key):
        sizes.append((values := read(array, key)).size)
        return values

    monkeypatch.setattr(lazy.Stored, "_read", counted)
    monkeypatch.setattr(tiling, "BLOCK_BYTES", 100)
    monkeypatch.setattr(_tabular, "_ROWS_AT_ONCE", 50)
    return sizes


@pytest.mark.parametrize("suffix", ["nc", "zarr", "csv"])
def test_the_command_saves_and_sums_up_a_store_in_parts(suffix, tmp_path, unbroken, reads, capsys):
    output = tmp_path / f"map.{suffix}"
    assert main([*MAP.split(), "--store", f"{tmp_path}/run.zarr", "-o", str(output)]) == 0
    assert 0 < max(reads) <= 100
    assert capsys.readouterr().out.startswith(_tabular.shares(unbroken.regime, "cell"))
    if suffix == "csv":
        _tabular.write_csv(unbroken, tmp_path / "whole.csv")
        assert output.read_text() == (tmp_path / "whole.csv").read_text()
    else:
        assert_same_bits(xr.load_dataset(output), unbroken)


def test_netcdf_in_parts_keeps_booleans_and_labels(folder, reads):
    over = en.table({"omega": np.linspace(0.01, 0.1, 40), "site": ["north", "south"] * 20})
    result = en.equilibria(MODEL, over, store=folder)
    write_netcdf(result, folder.with_suffix(".nc"))
    assert_same_bits(saved := xr.load_dataset(folder.with_suffix(".nc")), result)
    assert saved.stable.dtype == bool


@pytest.mark.parametrize("in_parts", [False, True])
def test_netcdf_files_hold_only_names_and_attributes_that_other_readers_take(
    tmp_path, monkeypatch, in_parts
):
    names = {"#id": "_id_", "_id": "_id", "(a)": "_a)", "b\tc": "b_c", "d ": "d_", "°C": "°C"}
    names |= {"e\u0301": "\u00e9", "é" * 200: "é" * 120}
    over = Space({"k": np.ones(20)}, False, dict.fromkeys(names, np.array(["a", "b"] * 10)))
    if in_parts:
        monkeypatch.setattr(tiling, "BLOCK_BYTES", 100)
    result = en.simulate(decay, over, t=1)
    write_netcdf(result, path := tmp_path / "runs.nc")
    saved = xr.load_dataset(path)
    assert set(saved.coords) == {"k", "state", *names.values()}
    assert saved["_id_"].attrs == {"long_name": "#id"}
    assert result["#id"].attrs == {}
    if shutil.which("nccopy"):
        subprocess.run(["nccopy", path, tmp_path / "copy.nc"], check=True)


@pytest.mark.parametrize("stored", [False, True])
def test_the_format_version_is_saved_in_32_bits_for_r(folder, stored):
    result = en.simulate(decay, t=1, store=folder if stored else None)
    assert json.loads(json.dumps(result.attrs))["format_version"] == 1
    write_netcdf(result, path := folder.with_suffix(".nc"))
    assert xr.load_dataset(path).attrs["format_version"].dtype == np.int32


def test_the_command_replaces_a_folder_only_if_asked_and_if_it_is_zarr(folder, capsys):
    def command(*more):
        return main([*MAP.split(), "-o", str(folder), *more]), capsys.readouterr().err

    folder.mkdir()
    assert "not a finished Zarr store" in command("--overwrite")[1]
    xr.Dataset({"a": 1}).to_zarr(folder, consolidated=False, mode="w")
    assert "add --overwrite" in command()[1]
    assert "overlaps the store" in command("--overwrite", "--store", str(folder))[1]
    assert command("--overwrite") == (0, "")
    assert not (folder / "a").exists()
    assert "regime" in xr.open_zarr(folder)
    assert list(folder.parent.iterdir()) == [folder]


def test_a_file_that_appears_during_the_work_is_kept_and_so_is_the_result(tmp_path):
    def write(path):
        with _outputs.whole_or_absent(path, overwrite=False) as draft:
            draft.write_text("ours")
            path.write_text("theirs")

    with pytest.raises(ValueError, match="it is saved as"):
        write(tmp_path / "map.csv")
    assert (tmp_path / "map.csv").read_text() == "theirs"
    assert [path.read_text() for path in tmp_path.glob("map-*.csv")] == ["ours"]
