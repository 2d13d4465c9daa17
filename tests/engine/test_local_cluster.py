import asyncio
import json
import os
import signal
import tempfile
import urllib.request

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client, Security, rpc

from nhpp_dask import NHPPMixture
from nhpp_dask.engine.connect import connect
from nhpp_dask.settings.jobs import Compute
from tests.helpers import DAILY, assert_same, assert_same_run, command, reduced, write
from tests.processes import ON_WORKERS, all_gone, driver


def test_workers_files_and_row_order_change_nothing(cli, retail):
    rows = pd.read_parquet(retail / "events")
    write("one/all.parquet", rows)
    shuffled = rows.sample(frac=1, random_state=0)
    for number in range(50):
        write(f"fifty/{number}.parquet", shuffled[number::50])
    cli(f"cluster {retail}/events {DAILY} -k 5 --out here")
    command(f"cluster one {DAILY} -k 5 --workers 1 --memory-limit 2GB --out one-worker")
    command(f"cluster fifty {DAILY} -k 5 --workers 2 --out two-workers", env={**os.environ, **ON_WORKERS})
    assert_same_run("one-worker", "here")
    assert_same_run("two-workers", "here")


def test_a_workers_complaint_is_one_message(tmp_path):
    (tmp_path / "a.parquet").write_bytes(b"PAR1 and then nothing")
    result = command(f"cluster a.parquet {DAILY} -k 1 --workers 1 --quiet --out run", code=2, cwd=tmp_path)
    assert result.stderr.startswith(f"error: {tmp_path}/a.parquet is corrupt")
    assert result.stderr.count("\n") == 1


@pytest.mark.parametrize(("number", "group"), [(signal.SIGINT, True), (signal.SIGTERM, False), (signal.SIGKILL, False)])
def test_it_listens_on_loopback_only_and_leaves_no_process_when_stopped(retail, tmp_path, number, group):
    endless = "-k 2:20 --restarts 100 --tol 0"
    with driver(f"cluster {retail}/events {DAILY} {endless} --workers 2 --out run", cwd=tmp_path) as run:
        run.until("fit: started")
        family = run.family()
        listening = [c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"]
        assert set(listening) == {"127.0.0.1"}
        (os.killpg if group else os.kill)(run.child.pid, number)
        assert all_gone(family)
        if number != signal.SIGKILL:
            assert run.ends_with(128 + number).endswith("error: Stopped. Run the same command again to carry on.\n")
    assert not (tmp_path / "run").exists()


def test_python_uses_any_client(retail):
    expected = reduced(retail / "events")
    with Client(
        processes=False, n_workers=1, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        data = reduced(dd.read_parquet(retail / "events"), client=client)
        assert_same(data, expected)
        assert_same(reduced(retail / "events"), expected)
        assert any(key[0].startswith("nhpp-read") for key, *_ in client.cluster.scheduler.transition_log)
    assert NHPPMixture(3, by="shape").fit(data).converged_


def test_a_local_cluster_answers_only_those_who_have_its_key(tmp_path, monkeypatch):
    async def identity(address, security):
        async with rpc(address, timeout=0.5, connection_args=security.get_connection_args("client")) as server:
            return await server.identity()

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with connect(Compute(workers=1)) as executor:
        client, cluster = executor.client, executor.client.cluster
        (nanny,) = cluster.workers.values()
        own = cluster.security
        keyless = Security(require_encryption=False)
        another_key = Security.temporary()
        another_key.tls_ca_file = own.tls_ca_file  # so it is the server that refuses
        for address in (cluster.scheduler_address, nanny.address, nanny.worker_address):
            assert asyncio.run(identity(address, own))["type"]
            for spelling, security in ((address, another_key), (address.replace("tls:", "tcp:"), keyless)):
                with pytest.raises(OSError):
                    asyncio.run(identity(spelling, security))

        ports = client.run(lambda dask_worker: dask_worker.http_server.port).values()
        for port in (cluster.scheduler.http_server.port, *ports):
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/sitemap.json") as reply:
                assert json.load(reply)["paths"] == ["/sitemap.json"]
        assert "PRIVATE KEY" not in str(client.run(lambda: dict(os.environ)))
        assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()]
