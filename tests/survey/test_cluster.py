import contextlib
import os
import signal
import socket
import sys
import textwrap
import warnings

import pytest
from astropy.io import fits

from muse_empbh import InputError, MuseEmpbhWarning
from muse_empbh.survey import cluster, run_survey
from muse_empbh.survey.cluster import local_cluster

OPTIONS = {"recipe": "processed", "report": False}
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}

# Each worker runs this as it starts, followed by a test's own lines, which replace `before` or `after`.
PRELUDE = """
import os, pathlib, threading
from muse_empbh.survey import fields

def die():
    os.kill(os.getpid(), 9)

def count(event):
    with open(pathlib.Path(FOLDER, event), "ab") as file:
        file.write(b".")
        return file.tell()

def happened(event):
    return pathlib.Path(FOLDER, event).exists()

def before(name): pass
def after(name): pass

def dask_setup(worker):
    run_recipe, outcome = fields.run_recipe, fields._outcome
    fields.run_recipe = lambda cube, *rest: before(cube.stem) or run_recipe(cube, *rest)
    fields._outcome = lambda task, *rest: after(task.name) or outcome(task, *rest)
"""


@pytest.fixture
def sabotage(distributed, tmp_path):
    """A context in which new workers run ``script``, and Dask has these ``distributed.*`` settings."""
    import dask

    def configure(script, settings=()):
        preload = f"FOLDER = {str(tmp_path)!r}\n{PRELUDE}\n{textwrap.dedent(script)}"
        settings = {"worker.preload": [preload], **dict(settings)}
        return dask.config.set({f"distributed.{key}": value for key, value in settings.items()})

    return configure


@contextlib.contextmanager
def own_cluster(distributed, **options):
    with (
        distributed.LocalCluster(**LOOPBACK, **options) as own,
        distributed.Client(own, set_as_default=False) as client,
    ):
        yield client


def assert_serial(survey, cubes, tmp_path):
    serial = run_survey(cubes, tmp_path / "serial", **OPTIONS)
    assert set(survey.fields["STATUS"]) - {"failed"} == {"done"}
    assert len(serial.lines) > 0
    assert survey.lines.as_array().tobytes() == serial.lines.as_array().tobytes()


def test_a_worker_killed_while_it_writes_changes_nothing(cubes, tmp_path):
    psutil = pytest.importorskip("psutil")
    pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def die_once_on_field_b():
        from muse_empbh.survey import fields

        write_files = fields.write_files

        def write_and_die(result, *arguments):
            write_files(result, *arguments)
            if result.grid.name == "b.fits" and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)

        fields.write_files = write_and_die

    with local_cluster(2) as client:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = [c for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
        client.run(die_once_on_field_b)
        survey = run_survey(cubes, tmp_path / "dask", client=client, **OPTIONS)
        again = run_survey(cubes, tmp_path / "dask", client=client.scheduler.address, **OPTIONS)
    run_survey(cubes, tmp_path / "serial", **OPTIONS)

    assert marker.exists()
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    assert (len(survey.failed), set(again.fields["STATUS"])) == (0, {"skipped"})
    files = {side: sorted((tmp_path / side).rglob("*")) for side in ("dask", "serial")}
    assert [path.name for path in files["dask"]] == [path.name for path in files["serial"]]
    for ours, serial in zip(*files.values(), strict=True):
        if ours.name in ("survey.fits", "catalogue.fits"):
            assert fits.getdata(ours, "LINES").tobytes() == fits.getdata(serial, "LINES").tobytes()


def test_a_local_worker_that_is_away_at_dasks_deadline_is_not_dropped(sabotage, cubes, tmp_path):
    script = """
        def after(name):
            if count("saved") == 1:
                die()
    """
    with sabotage(script, {"deploy.lost-worker-timeout": "0s"}):
        survey = run_survey(cubes, tmp_path / "dask", workers=1, **OPTIONS)
    assert_serial(survey, cubes, tmp_path)


def test_local_workers_that_cannot_restart_stop_the_survey(sabotage, cubes, tmp_path, monkeypatch):
    script = """
        if happened("death"):
            raise MemoryError

        def before(name):
            if count("start") == 2:
                count("death")
                die()
    """
    monkeypatch.setattr(cluster, "_RESTART_SECONDS", 0)
    with sabotage(script), pytest.raises(InputError, match="do not restart"):
        run_survey(cubes, tmp_path / "out", workers=1, **OPTIONS)
    resumed = run_survey(cubes, tmp_path / "out", **OPTIONS)
    assert sorted(resumed.fields["STATUS"]) == ["done", "done", "done", "skipped"]


def test_local_workers_that_die_as_they_start_stop_the_survey(sabotage, cubes, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_START_SECONDS", 1)
    with sabotage("die()"), pytest.raises(InputError, match="did not start"):
        run_survey(cubes, tmp_path / "out", workers=1, **OPTIONS)


def test_workers_that_die_before_any_field_are_blamed_on_none(sabotage, cubes, tmp_path, monkeypatch):
    script = """
        from distributed import Worker
        Worker.execute = lambda *arguments, **options: die()
    """
    monkeypatch.setattr(cluster, "_FRUITLESS_TRIES", 2)
    with sabotage(script, {"scheduler.allowed-failures": 0}), pytest.raises(InputError, match="keep dying"):
        run_survey(cubes, tmp_path / "out", workers=1, **OPTIONS)


@pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")
@pytest.mark.parametrize(("threads", "allowed_failures"), [(1, 0), (3, 3)])
def test_only_the_field_that_kills_its_workers_fails(
    distributed, sabotage, cubes, tmp_path, threads, allowed_failures
):
    # Given threads, all three fields are running at the first death.
    script = f"""
        together = threading.Barrier({threads})

        def before(name):
            if not happened("deaths"):
                together.wait()
                if name != "b" and {threads} > 1:
                    threading.Event().wait()
            if name == "b":
                count("deaths")
                die()
    """
    with (
        sabotage(script, {"scheduler.allowed-failures": allowed_failures}),
        own_cluster(distributed, n_workers=1, threads_per_worker=threads) as client,
        pytest.warns(MuseEmpbhWarning, match="Field b has no result: Every worker"),
    ):
        survey = run_survey(cubes[:3], tmp_path / "dask", client=client, **OPTIONS)
    assert survey.fields["STATUS"].tolist() == ["done", "failed", "done"]
    assert (tmp_path / "deaths").read_text() == "...."
    assert_serial(survey, [cubes[0], cubes[2]], tmp_path)


@contextlib.contextmanager
def when_waiting(act):
    """Call ``act`` when the survey says that it is waiting for workers."""
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda message, *_: "Waiting for one" in str(message) and act()
        yield


def test_a_cluster_without_workers_is_waited_for(distributed, cubes, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_RESTART_SECONDS", 0)
    with own_cluster(distributed, n_workers=0) as client, when_waiting(lambda: client.cluster.scale(1)):
        survey = run_survey(cubes, tmp_path / "dask", client=client, **OPTIONS)
    assert_serial(survey, cubes, tmp_path)


def test_a_scheduler_that_goes_away_gives_one_error(distributed, sabotage, cubes, tmp_path):
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as own,
        sabotage("", {"comm.timeouts.connect": "1s"}),
        when_waiting(own.close),
        pytest.raises(InputError, match="scheduler has gone away"),
    ):
        run_survey(cubes, tmp_path / "out", client=own.scheduler_address, **OPTIONS)


def test_a_scheduler_that_does_not_answer_is_refused(cubes, tmp_path):
    dask = pytest.importorskip("dask")
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            run_survey(
                cubes, tmp_path / "out", client=f"tcp://127.0.0.1:{closed.getsockname()[1]}", **OPTIONS
            )
    assert not (tmp_path / "out").exists()


def test_without_dask_the_message_says_what_to_install(cli, cubes, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = cli("survey", *cubes, "-o", tmp_path / "out", "--workers", 2)
    assert outcome.status == 2
    assert "dask[distributed]" in outcome.err
