import os
import signal
import socket
import sys

import pytest
from astropy.io import fits

from muse_empbh import InputError
from muse_empbh.survey import run_survey
from muse_empbh.survey.cluster import local_cluster

OPTIONS = {"recipe": "processed", "report": False}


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
