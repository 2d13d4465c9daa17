"""The files in deploy/kubernetes on a real control plane. Only `make test-kubernetes` runs these."""

import json
import os
import re
import shutil
import signal
import uuid

import pytest
import yaml

from tests import network
from tests.helpers import ROOT, summary, wait_for
from tests.kubernetes.control_plane import ControlPlane
from tests.nightly.nights import published

FILES = ROOT / "deploy/kubernetes"
FOR_EVER = ["sh", "-c", "echo at work; exec sleep 600"]
pytestmark = pytest.mark.skipif(bool(network.unavailable()), reason=network.unavailable() or "")


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("kubernetes")) as own:
        own.start()
        yield own


@pytest.fixture
def volume(plane):
    """A namespace of the test's own, and the folder that stands for its volume."""
    namespace = f"test-{uuid.uuid4().hex[:8]}"
    plane.kubectl("create", "namespace", namespace)
    plane.kubectl("config", "set-context", "--current", "--namespace", namespace)
    folder = plane.folder / "volumes" / namespace
    folder.mkdir(parents=True)
    disk = {"capacity": {"storage": "50Gi"}, "accessModes": ["ReadWriteMany"], "hostPath": {"path": str(folder)}}
    disk["claimRef"] = {"namespace": namespace, "name": "nhpp-data"}
    plane.apply({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": namespace}, "spec": disk})
    yield folder
    plane.kubectl("delete", "cronjobs,jobs,daskjobs", "--all")
    wait_until_gone(plane)


def wait_until_gone(plane):
    """All that a submission made."""
    wait_for(
        lambda: not plane.get("daskjobs,daskclusters,deployments,pods", "-l", "app.kubernetes.io/name=nhpp-dask"), 60
    )


def follow_the_guide(plane, heading):
    section = (FILES / "README.md").read_text().partition(f"## {heading}\n")[2]
    commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    return plane.run("bash", "-ec", f"cd {FILES}\n{commands}")


class Night:
    """A Job from the CronJob. Its runner has a command of the test's, and its cluster's pods only sleep."""

    def __init__(self, plane, command, change=lambda template: None, tries=1, env=()):
        self.plane = plane
        template = yaml.safe_load((FILES / "daskjob.yaml").read_text())
        template = json.loads(json.dumps(template))  # so that no two places share a value
        cluster = template["spec"]["cluster"]["spec"]
        cluster["worker"]["replicas"] = 1
        for role in ("worker", "scheduler"):
            cluster[role]["spec"]["containers"][0]["command"] = ["sleep", "600"]
        change(template)
        spec = yaml.safe_load((FILES / "cronjob.yaml").read_text())["spec"]["jobTemplate"]["spec"]
        spec["backoffLimit"] = min(spec["backoffLimit"], tries - 1)
        (container,) = spec["template"]["spec"]["containers"]
        container["args"] = command
        container["env"] += [{"name": name, "value": value} for name, value in [("NHPP_POLL_SECONDS", "0.3"), *env]]
        plane.kubectl("apply", "-f", FILES / "volume.yaml", "-f", FILES / "rbac.yaml")
        files = {"daskjob.yaml": yaml.safe_dump(template)}
        plane.apply(
            {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "nhpp-daskjob"}, "data": files},
            {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "night"}, "spec": spec},
        )

    def submitters(self):
        return sorted(
            self.plane.get("pods", "-l", "job-name=night"), key=lambda pod: pod["metadata"]["creationTimestamp"]
        )

    def log(self, number=0):
        pods = self.submitters()[number : number + 1]
        return "".join(
            (self.plane.folder / "pods/{namespace}/{name}/log".format(**pod["metadata"])).read_text()
            for pod in pods
            if pod["status"]["phase"] != "Pending"
        )

    def until(self, text, number=0):
        wait_for(lambda: text in self.log(number), 60)

    @property
    def runner(self):
        return re.search(r"Submitted the DaskJob (\S+)\.", self.log())[1] + "-runner"

    def outcome(self):
        """Each try's exit code, once the Job has ended."""
        wait_for(lambda: self.plane.get("jobs")[0]["status"].get("conditions"), 90)
        return [pod["status"]["containerStatuses"][0]["state"]["terminated"]["exitCode"] for pod in self.submitters()]


def runner_of(template):
    return template["spec"]["job"]["spec"]


def first_time_only(volume):
    """A runner that works for ever on its first try, and ends well on its second."""
    return ["sh", "-c", f"test -e {volume}/tried && exit 0; touch {volume}/tried; echo at work; exec sleep 600"]


def test_the_guide_for_one_submission_runs_the_demo(plane, volume):
    printed = follow_the_guide(plane, "One submission")
    assert "joining tcp://" in printed
    assert summary(volume / "demo")["accuracy"] > 0.99
    wait_until_gone(plane)


def test_the_guide_for_every_night_publishes_a_run(plane, volume, retail):
    shutil.copytree(retail / "events", volume / "events")
    keys = {"command": "nightly", "events": "events", "out": "out", "id": "store", "time": "ts", "k": 3, "by": "shape"}
    keys |= {"last": "7d", "as_of": "2025-01-16"}
    (volume / "nightly.toml").write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    printed = follow_the_guide(plane, "Every night")
    assert re.search(r"(?s)Submitted the DaskJob nhpp-.*published runs/2025-01-16.*exited with 0", printed)
    assert printed.count("published runs") == 1
    assert summary(published(volume / "out"))["k"] == 3
    wait_until_gone(plane)


def test_the_log_comes_while_the_runner_works_and_a_held_night_is_not_tried_again(plane, volume):
    script = f"echo at work; until test -e {volume}/go; do sleep 0.1; done; printf held; exit 3"
    night = Night(plane, ["sh", "-c", script], tries=3)
    night.until("at work")
    (volume / "go").touch()
    assert night.outcome() == [3]
    assert night.log().splitlines()[-3:] == ["at work", "held", "submit: The runner exited with 3."]
    wait_until_gone(plane)


def test_a_good_night_stays_good_without_its_log(plane, volume):
    (plane.folder / "no-logs").touch()
    try:
        night = Night(plane, ["true"])
        assert night.outcome() == [0]
    finally:
        (plane.folder / "no-logs").unlink()
    assert "log cannot be fetched" in night.log()


def test_a_night_outlasts_an_api_server_that_has_not_read_its_roles(plane, volume):
    """Without the binding, the server answers 403 as it does while it starts."""
    night = Night(plane, ["sh", "-c", f"echo at work; until test -e {volume}/go; do sleep 0.1; done"])
    night.until("at work")
    plane.kubectl("delete", "rolebinding", "nhpp-submitter")
    night.until("is asked again")
    plane.kubectl("apply", "-f", FILES / "rbac.yaml")
    (volume / "go").touch()
    assert night.outcome() == [0]
    assert "HTTP 403" in night.log()
    wait_until_gone(plane)


def test_an_evicted_runner_is_tried_again(plane, volume):
    night = Night(plane, first_time_only(volume), tries=3)
    night.until("at work")
    plane.kubectl(
        "drain", "node", "--pod-selector", "dask.org/component=job-runner", "--force", "--delete-emptydir-data"
    )
    plane.kubectl("uncordon", "node")
    failed, good = night.outcome()
    assert (failed in (1, 143), good) == (True, 0)
    assert "evict" in night.log().lower()
    wait_until_gone(plane)


def test_a_runner_that_vanishes_fails_the_night(plane, volume):
    night = Night(plane, FOR_EVER)
    night.until("at work")
    plane.kubectl("delete", "pod", night.runner, "--force")
    assert night.outcome() == [1]
    assert "removed before it ended" in night.log()
    wait_until_gone(plane)


def limit_cpu(plane, cores):
    plane.kubectl("create", "quota", "small", f"--hard=requests.cpu={cores}")
    wait_for(lambda: plane.get("quota")[0]["status"].get("used"))


def test_a_quota_that_refuses_the_runner_is_named(plane, volume):
    limit_cpu(plane, 0.5)
    night = Night(plane, FOR_EVER)
    assert night.outcome() == [1]
    assert re.search("could not create the runner: .*exceeded quota: small", night.log())
    wait_until_gone(plane)


def test_a_quota_that_refuses_the_workers_is_named(plane, volume):
    def greedy(template):
        template["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"][0]["resources"] = {"requests": {"cpu": "8"}}

    limit_cpu(plane, 4)
    Night(plane, FOR_EVER, greedy).until("exceeded quota: small")


def test_a_runner_that_no_node_can_take_fails_with_the_cause(plane, volume):
    def choosy(template):
        runner_of(template)["nodeSelector"] = {"size": "huge"}

    night = Night(plane, FOR_EVER, choosy, env=[("NHPP_START_SECONDS", "6")])
    assert night.outcome() == [1]
    assert re.search("did not start within 6 s: Unschedulable: .*selector", night.log())


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("activeDeadlineSecond", 60, 'unknown field "spec.job.spec.activeDeadlineSecond"'),
        ("activeDeadlineSeconds", "an hour", "activeDeadlineSeconds in body must be of type integer"),
    ],
)
def test_a_mistake_in_the_template_gets_the_servers_reason(plane, volume, field, value, reason):
    night = Night(plane, FOR_EVER, lambda template: runner_of(template).update({field: value}), tries=3)
    assert night.outcome() == [2]
    assert reason in night.log()
    assert not plane.get("daskjobs")


def kill_submitter(night):
    (container,) = night.submitters()[0]["status"]["containerStatuses"]
    os.kill(int(container["containerID"].removeprefix("process://")), signal.SIGKILL)


def test_the_cluster_of_a_killed_submitter_goes_with_its_owner(plane, volume):
    night = Night(plane, FOR_EVER)
    night.until("at work")
    kill_submitter(night)
    assert night.outcome() == [137]
    assert plane.get("daskclusters")
    plane.kubectl("delete", "job", "night")
    wait_until_gone(plane)


def test_the_next_try_clears_away_what_a_killed_submitter_left(plane, volume):
    night = Night(plane, first_time_only(volume), tries=3)
    night.until("at work")
    kill_submitter(night)
    assert night.outcome() == [137, 0]
    assert "whose submitter has ended" in night.log(1)
    wait_until_gone(plane)
