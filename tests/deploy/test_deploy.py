import http.client
import http.server
import importlib.metadata
import json
import re
import shlex
import shutil
import ssl
import subprocess
import sys
import threading
import tomllib
from contextlib import ExitStack, closing
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from nhpp_dask import __version__
from tests.helpers import ROOT, free_port, summary
from tests.nightly.nights import published
from tests.processes import BIN, ON_LOOPBACK, Process, certificate

DEPLOY = ROOT / "deploy"
KUBERNETES = DEPLOY / "kubernetes"
IN_THE_IMAGE = {"python_version": "3.11", "python_full_version": "3.11.9", "sys_platform": "linux"}


def load(path):
    return list(yaml.safe_load_all(path.read_text()))


def validate(manifest):
    kubernetes_validate.validate(json.loads(json.dumps(manifest)), "1.32", strict=True)


def closed(schema):
    """The API server drops fields that a schema does not know. Here they are errors."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


def validate_daskjob(job):
    package = Path(sys.prefix, "schemas", "dask_kubernetes")  # `make test-systems` puts it there
    (definition,) = load(package / "operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml")
    jsonschema.validate(
        job["spec"], closed(definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )
    cluster = job["spec"]["cluster"]["spec"]
    for role in (job["spec"]["job"], cluster["worker"], cluster["scheduler"]):
        validate({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "a"}, "spec": role["spec"]})
    validate(
        {"apiVersion": "v1", "kind": "Service", "metadata": {"name": "a"}, "spec": cluster["scheduler"]["service"]}
    )
    assert cluster["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == job["metadata"]["name"]


@pytest.mark.parametrize("name", sorted(path.name for path in KUBERNETES.glob("*.yaml")))
def test_manifests_are_valid(name):
    for manifest in load(KUBERNETES / name):
        (validate_daskjob if manifest["kind"] == "DaskJob" else validate)(manifest)


def needed_by(name, extras, seen):
    """Every requirement of an installed package with these extras, and of those in turn, as in the image."""
    for requirement in map(Requirement, importlib.metadata.requires(name) or ()):
        marker, key = requirement.marker, (canonicalize_name(requirement.name), *sorted(requirement.extras))
        if not marker or any(marker.evaluate({**IN_THE_IMAGE, "extra": extra}) for extra in ("", *extras)):
            yield name, requirement
            if key not in seen:
                seen.add(key)
                yield from needed_by(requirement.name, requirement.extras, seen)


def test_the_image_pins_all_that_the_extras_need():
    """A package that is installed here in another version may need other things, so it is passed over."""
    text = (DEPLOY / "image/requirements.txt").read_text()
    pins = dict(re.findall(r"^([\w.-]+)==(\S+)$", text, re.MULTILINE))
    extras = set(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]) - {"dev"}
    assert set(re.findall(r"--extra (\w+)", text)) == extras
    for owner, requirement in needed_by("nhpp-dask", extras, set()):
        name = canonicalize_name(requirement.name)
        is_as_pinned = owner == "nhpp-dask" or importlib.metadata.version(owner) == pins.get(canonicalize_name(owner))
        if is_as_pinned:
            assert name in pins and pins[name] in requirement.specifier, f"{owner} needs {requirement}"
    assert "sqlalchemy" in pins  # which only an extra of PyIceberg's asks for


def test_every_file_names_this_version():
    texts = [path.read_text() for path in DEPLOY.rglob("*") if path.suffix in (".yaml", ".md", "") and path.is_file()]
    assert set(re.findall(r"nhpp-dask:(\d[\d.]*\d)", "".join(texts))) == {__version__}


def compose_commands():
    services = load(DEPLOY / "image/compose.yaml")[0]["services"]
    return [services[name]["command"] for name in ("scheduler", "worker", "job")]


def daskjob_commands():
    spec = load(KUBERNETES / "daskjob.yaml")[0]["spec"]
    roles = spec["cluster"]["spec"]["scheduler"], spec["cluster"]["spec"]["worker"], spec["job"]
    return [role["spec"]["containers"][0]["command"] for role in roles]


@pytest.mark.parametrize("commands", [compose_commands, daskjob_commands])
def test_the_containers_commands_make_a_working_cluster(commands, tmp_path):
    port = str(free_port())
    here = {
        "tcp://scheduler": "tcp://127.0.0.1",
        "8786": port,
        "/data": str(tmp_path),
        "$(DASK_WORKER_NAME)": "worker-name",
    }
    scheduler, worker, job = (
        [re.sub("|".join(map(re.escape, here)), lambda m: here[m[0]], word) for word in c] for c in commands()
    )
    address = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}"}
    with ExitStack() as stack:
        stack.enter_context(Process([*scheduler, *ON_LOOPBACK]))
        for name in "ab":
            stack.enter_context(Process([word.replace("worker-name", name) for word in worker] + ON_LOOPBACK, address))
        assert "joining" in stack.enter_context(Process(job, address)).ends_with(0)
    assert summary(tmp_path / "demo")["accuracy"] > 0.99
    assert (tmp_path / "demo/report.html").exists()


def status_of(port, path):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path)
        return connection.getresponse().status


@pytest.mark.parametrize("as_shipped", [True, False])
def test_the_scheduler_serves_its_probe_and_metrics_and_no_pages(as_shipped):
    (job,) = load(KUBERNETES / "daskjob.yaml")
    (container,) = job["spec"]["cluster"]["spec"]["scheduler"]["spec"]["containers"]
    env = {own["name"]: own["value"] for own in container["env"] if as_shipped}
    words, port = [word.replace("8786", "0") for word in container["command"]], free_port()
    with Process([*words, "--host", "127.0.0.1", "--dashboard-address", f"127.0.0.1:{port}"], env) as scheduler:
        scheduler.until("Scheduler at")
        assert status_of(port, container["readinessProbe"]["httpGet"]["path"]) == 200
        pages = {status_of(port, path) for path in ("/info/main/workers.html", "/json/identity.json")}
        assert pages == ({404} if as_shipped else {200})
        assert status_of(port, "/status") == 404
        pytest.importorskip("prometheus_client")
        assert status_of(port, "/metrics") == 200


@pytest.fixture
def nightly_job(retail, tmp_path):
    """A job file whose window holds the simulated days, whatever today's date."""
    keys = {"command": "nightly", "events": str(retail / "events"), "out": "out", "id": "store", "time": "ts", "k": 3}
    keys |= {"by": "shape", "last": "7d", "as_of": "2025-01-16", "no_report": True}
    (tmp_path / "nightly.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return tmp_path / "nightly.toml"


def test_the_submitter_outlasts_a_failing_api_server_and_submits_a_valid_job(cli, nightly_job, tmp_path):
    """tests/kubernetes has a real API server, which cannot be made to fail. This one fails every third request."""
    calls = []

    class Api(http.server.BaseHTTPRequestHandler):
        def answer(self):
            calls.append((self.command, self.path, self.rfile.read(int(self.headers.get("Content-Length", 0)))))
            assert self.headers["Authorization"] == "Bearer secret"
            fails = len(calls) % 3 == 0 and self.command != "DELETE"
            ended = {"containerStatuses": [{"name": "job", "state": {"terminated": {"exitCode": 3}}}]}
            self.send_response(503 if fails else 200)
            self.end_headers()
            self.wfile.write(json.dumps({"metadata": {"uid": "7"}, "status": ended}).encode())

        do_GET = do_POST = do_DELETE = answer

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificate(tmp_path))
    (tmp_path / "token").write_text("secret")
    (tmp_path / "namespace").write_text("analytics")
    (container,) = load(KUBERNETES / "cronjob.yaml")[0]["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    words = [re.sub("^/(opt|etc)/nhpp", str(KUBERNETES), word) for word in container["command"] + container["args"]]
    with http.server.HTTPServer(("127.0.0.1", 0), Api) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        env = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(server.server_port)}
        with Process(words, {**env, "NHPP_SERVICE_ACCOUNT": str(tmp_path), "NHPP_POD_NAME": "submitter"}) as run:
            assert "is asked again" in run.ends_with(3)
        server.shutdown()
    first, job = (json.loads(body) for method, _, body in calls if method == "POST")
    assert first == job
    validate_daskjob(job)
    jobs = "/apis/kubernetes.dask.org/v1/namespaces/analytics/daskjobs"
    assert calls[-1][:2] == ("DELETE", f"{jobs}/{job['metadata']['name']}")
    command = job["spec"]["job"]["spec"]["containers"][0]["command"]
    cli("", *(word.replace("/data", str(tmp_path)) for word in command[1:]))
    assert summary(published())["k"] == 3


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_slurm_script_runs_a_job_file_over_tls(nightly_job, tmp_path):
    srun = tmp_path / "bin" / "srun"  # stands in for Slurm: one task, on this machine
    srun.parent.mkdir()
    srun.write_text('#!/bin/bash\nwhile [[ $1 == --* ]]; do shift; done\nexec "$@"\n')
    srun.chmod(0o755)
    env = {"PATH": f"{srun.parent}:{BIN}:/usr/bin:/bin", "NHPP_INTERFACE": "lo" if sys.platform == "linux" else "lo0"}
    with Process(["bash", DEPLOY / "slurm/nhpp-dask.sbatch", nightly_job], env, cwd=tmp_path) as run:
        assert run.child.wait(200) == 0, run.log
        assert "joining tls://127.0.0.1" in run.log
    assert summary(published(tmp_path / "out"))["k"] == 3
    assert not list(tmp_path.glob(".nhpp-dask.*"))


def installed_units(folder):
    for unit in (DEPLOY / "systemd").glob("nhpp-dask.*"):
        (folder / unit.name).write_text(
            unit.read_text().replace("/opt/nhpp/bin", BIN).replace("/etc/nhpp-dask", str(folder))
        )
    return sorted(folder.glob("nhpp-dask.*"))


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units(tmp_path):
    checked = subprocess.run(["systemd-analyze", "verify", *installed_units(tmp_path)], capture_output=True, text=True)
    assert checked.returncode == 0
    assert "nhpp-dask" not in checked.stderr


def test_the_services_command_runs(nightly_job, tmp_path):
    service = installed_units(tmp_path)[0].read_text()
    with Process(shlex.split(re.search("^ExecStart=(.*)", service, re.MULTILINE)[1])) as run:
        assert "published" in run.ends_with(0)
