"""Submit a DaskJob under a new name, print its log as it comes, delete it, and exit with its runner's exit code.

    python submit.py daskjob.yaml COMMAND...

A DaskJob has no schedule, and one that is created again under an old name loses its runner. So a CronJob runs this.
The operator does not notice a runner that was deleted or refused, so this watches the runner's pod, and not the job.
"""

import http.client
import json
import os
import signal
import ssl
import sys
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

ACCOUNT = Path(os.environ.get("NHPP_SERVICE_ACCOUNT", "/var/run/secrets/kubernetes.io/serviceaccount"))
POLL_SECONDS = float(os.environ.get("NHPP_POLL_SECONDS", "2"))
START_SECONDS = float(os.environ.get("NHPP_START_SECONDS", "600"))  # for a node, and for the image to be pulled
OPERATOR_SECONDS = min(120, START_SECONDS)  # for the operator to create the runner
AWAY_SECONDS = 300  # that the API server may be out of reach
REQUEST_SECONDS = 30
LAST_WORDS_SECONDS = 3  # for the end of the log of a runner that is being stopped
SUBMITTED = "nhpp-dask/submitted"  # the label of the DaskJobs that this script made
JOBS = "/apis/kubernetes.dask.org/v1/namespaces/{namespace}/daskjobs"
CORE = "/api/v1/namespaces/{namespace}"
PLAIN_ENDINGS = (None, "Completed", "Error")  # reasons that say no more than the exit code
WHILE_STARTING = (401, 403)  # what an API server answers until it has read its accounts and roles
FAULT, BAD_INPUT = 1, 2  # as nhpp-dask's own exit codes

Json = dict[str, Any]
Statuses = tuple[int, ...]


class Failure(Exception):
    def __init__(self, message: str, exit_code: int = FAULT) -> None:
        super().__init__(message)
        self.exit_code = exit_code


class Refused(Failure):
    """The API server's own verdict, with its reason."""

    def __init__(self, reply: urllib.error.HTTPError) -> None:
        reason = reply.read().decode(errors="replace")
        with suppress(ValueError, KeyError, TypeError):
            reason = json.loads(reason)["message"]
        super().__init__(f"{reason.strip() or reply.reason} (HTTP {reply.code})")
        self.status = reply.code


def say(message: str) -> None:
    print(f"submit: {message}", file=sys.stderr, flush=True)


def opened(method: str, path: str, body: Json | None = None) -> http.client.HTTPResponse:
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ["KUBERNETES_SERVICE_PORT"]
    token = (ACCOUNT / "token").read_text().strip()  # it is rotated while the job runs
    namespace = (ACCOUNT / "namespace").read_text().strip()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    url = f"https://{f'[{host}]' if ':' in host else host}:{port}{path.format(namespace=namespace)}"
    secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ACCOUNT / "ca.crt"))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), secure)
    data = None if body is None else json.dumps(body, default=str).encode()
    try:
        return opener.open(urllib.request.Request(url, data, headers, method=method), timeout=REQUEST_SECONDS)
    except urllib.error.HTTPError as reply:
        raise Refused(reply) from None


def request(
    method: str, path: str, body: Json | None = None, patience: float = AWAY_SECONDS, passing: Statuses = ()
) -> Json:
    """It is repeated while the API server is away or overloaded, or answers with one of the `passing` statuses."""
    deadline = time.monotonic() + patience
    while True:
        try:
            with opened(method, path, body) as reply:
                return dict(json.load(reply))
        except Refused as error:
            if error.status < 500 and error.status not in (429, *passing):
                raise
            cause = str(error)
        except (OSError, http.client.HTTPException, ValueError) as error:
            cause = str(error)
        if time.monotonic() >= deadline:
            raise Failure(f"The API server did not answer: {cause}")
        say(f"The API server did not answer, and is asked again: {cause}")
        time.sleep(max(POLL_SECONDS, 1))


def find(path: str, passing: Statuses = ()) -> Json | None:
    try:
        return request("GET", path, passing=passing)
    except Refused as error:
        if error.status == 404:
            return None
        raise


class Log(threading.Thread):
    """Copies a container's log to standard output. The log is a courtesy: no failure here changes the outcome."""

    def __init__(self, pod: str, container: str) -> None:
        super().__init__(daemon=True)
        self.path = f"{CORE}/pods/{pod}/log?container={container}&follow=true"
        self.ended = threading.Event()
        self.printed = 0  # lines
        self.complained = False

    def run(self) -> None:
        while not self.ended.is_set():
            self._copy(whole_lines=True)
            self.ended.wait(POLL_SECONDS)
        self._copy(whole_lines=False)

    def finish(self, seconds: float) -> None:
        self.ended.set()
        if self.is_alive():
            self.join(seconds)

    def _copy(self, whole_lines: bool) -> None:
        """Each request gives the log from its start."""
        try:
            with opened("GET", self.path) as reply:
                for number, line in enumerate(reply):
                    if number >= self.printed and (line.endswith(b"\n") or not whole_lines):
                        print(line.decode(errors="replace").removesuffix("\n"), flush=True)
                        self.printed += 1
        except (TimeoutError, http.client.HTTPException):  # the runner was quiet, or the stream was cut
            return
        except (Refused, OSError) as error:
            if not self.complained and getattr(error, "status", None) != 404:
                say(f"The runner's log cannot be fetched, which does not affect the run: {error}")
                self.complained = True


class Submission:
    def __init__(self, job: Json) -> None:
        self.job = job
        self.name = job["metadata"]["name"]
        self.runner = f"{self.name}-runner"
        self.container = job["spec"]["job"]["spec"]["containers"][0]["name"]
        self.log = Log(self.runner, self.container)
        self.told: set[str] = set()

    def create(self) -> None:
        try:
            request("POST", f"{JOBS}?fieldValidation=Strict", self.job)
        except Refused as error:
            if error.status != 409:  # then the reply to an earlier try was lost
                code = BAD_INPUT if error.status in (400, 422) else FAULT
                raise Failure(f"The API server refused the DaskJob: {error}", code) from None
        say(f"Submitted the DaskJob {self.name}.")

    def exit_code(self) -> int:
        """Once the runner has ended."""
        began = time.monotonic()
        pod = self._created_runner()
        while (code := self._ending(pod)) is None:
            if "running" in self._state(pod):
                self._follow_log()
            elif time.monotonic() - began > START_SECONDS:
                raise Failure(f"The runner did not start within {START_SECONDS:g} s: {self._waiting_for(pod)}")
            time.sleep(POLL_SECONDS)
            self._tell_warnings()
            pod = self._still_there(pod)
        return code

    def _find_runner(self) -> Json | None:
        """Return the runner's pod, if there is one. A night that is under way outlasts a restart of the API server."""
        return find(f"{CORE}/pods/{self.runner}", WHILE_STARTING)

    def _created_runner(self) -> Json:
        """A refusal counts only if the runner is still not there afterwards, since it may have filled the quota."""
        deadline = time.monotonic() + OPERATOR_SECONDS
        refusal = None
        while not (pod := self._find_runner()):
            if refusal:
                raise Failure(f"The operator could not create the runner: {refusal}")
            if not (job := find(f"{JOBS}/{self.name}", WHILE_STARTING)):
                raise Failure(f"The DaskJob {self.name} was deleted before it ended.")
            if job.get("status", {}).get("jobRunnerPodName") and not self._find_runner():
                raise deleted_runner({})
            complaint = next(operator_failures(job), None)
            if time.monotonic() > deadline:
                cause = complaint or "Check that the operator is running."
                raise Failure(f"No runner was created within {OPERATOR_SECONDS:g} s. {cause}")
            refusal = self._refusal(complaint)
            time.sleep(max(POLL_SECONDS, 1) if refusal else POLL_SECONDS)
        return pod

    def _refusal(self, complaint: str | None) -> str | None:
        """Why the API server refuses such a pod, if it does. The operator's `complaint` often loses the reason."""
        metadata = {"name": self.runner, "labels": self.job["metadata"]["labels"]}
        try:
            request("POST", f"{CORE}/pods?dryRun=All", {"metadata": metadata, "spec": self.job["spec"]["job"]["spec"]})
        except Refused as error:
            may_not_ask = error.status == 401 or "cannot create resource" in str(error)
            return complaint if may_not_ask else str(error)
        return None

    def _still_there(self, before: Json) -> Json:
        """A pod on a node that has been lost is never removed, so it gets its grace period and no more."""
        pod = self._find_runner()
        if not pod:
            raise deleted_runner(before)
        due = pod["metadata"].get("deletionTimestamp")
        if due and due < time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()) and "terminated" not in self._state(pod):
            raise deleted_runner(pod)
        return pod

    def _ending(self, pod: Json) -> int | None:
        ended, status = self._state(pod).get("terminated"), pod.get("status", {})
        if not ended:
            if status.get("phase") == "Failed":
                raise Failure(f"The runner failed: {disruption(pod) or 'Kubernetes gives no reason'}")
            return None
        self._follow_log()
        self.log.finish(REQUEST_SECONDS)
        cause = disruption(pod) or ended.get("message") or ended.get("reason")
        say(f"The runner exited with {ended['exitCode']}" + (f": {cause}" if cause not in PLAIN_ENDINGS else "."))
        return int(ended["exitCode"])

    def _state(self, pod: Json) -> Json:
        containers = pod.get("status", {}).get("containerStatuses", [])
        return next((own.get("state", {}) for own in containers if own.get("name") == self.container), {})

    def _waiting_for(self, pod: Json) -> str:
        unmet = [own for own in pod.get("status", {}).get("conditions", []) if own["status"] == "False"]
        return reason_in(self._state(pod).get("waiting") or next(iter(unmet), {})) or "Kubernetes gives no reason"

    def _follow_log(self) -> None:
        if self.log.ident is None:
            self.log.start()

    def _tell_warnings(self) -> None:
        """Such as that a quota refuses the workers, which the runner cannot know."""
        with suppress(Failure):
            for event in request("GET", f"{CORE}/events?fieldSelector=type%3DWarning", patience=0).get("items", []):
                subject = event["involvedObject"].get("name", "")
                if subject.startswith(self.name) and (key := f"{subject} {event.get('reason')}") not in self.told:
                    self.told.add(key)
                    say(f"{event['involvedObject']['kind']} {subject}: {reason_in(event)}")

    def delete(self) -> None:
        try:
            request("DELETE", f"{JOBS}/{self.name}", patience=0)
        except Failure as error:
            if getattr(error, "status", None) != 404:
                say(f"The DaskJob {self.name} could not be deleted, and will go with this pod: {error}")
        self.log.finish(LAST_WORDS_SECONDS)


def reason_in(record: Json) -> str:
    return ": ".join(record[key] for key in ("reason", "message") if record.get(key))


def disruption(pod: Json) -> str:
    """Why Kubernetes ended the pod, if it did."""
    status = pod.get("status", {})
    evictions = [own for own in status.get("conditions", []) if own["type"] == "DisruptionTarget"]
    return reason_in(status) or reason_in(next(iter(evictions), {}))


def deleted_runner(pod: Json) -> Failure:
    cause = disruption(pod) or "it was evicted, as by a node drain, or someone deleted it"
    return Failure(f"The runner was removed before it ended: {cause}")


def operator_failures(job: Json) -> Iterator[str]:
    """The operator notes a failed step in an annotation, and tries it again every minute for ever."""
    for key, value in job["metadata"].get("annotations", {}).items():
        if "daskjob_create" in key:
            with suppress(ValueError, KeyError, TypeError):
                if message := json.loads(value)["message"]:
                    yield message


def owner() -> list[Json]:
    """This pod. When it is deleted, Kubernetes deletes the DaskJob, even if this process had no chance to."""
    name = os.environ.get("NHPP_POD_NAME") or os.environ.get("HOSTNAME")
    if not name or not (pod := find(f"{CORE}/pods/{name}")):
        say("This is not running in a pod that it can find, so nothing will delete the DaskJob if it is killed.")
        return []
    return [{"apiVersion": "v1", "kind": "Pod", "name": name, "uid": pod["metadata"]["uid"]}]


def delete_orphans() -> None:
    """A submitter that was killed leaves its pod behind, and so its DaskJob, whose runner may still hold the lock."""
    for job in request("GET", f"{JOBS}?labelSelector={SUBMITTED}").get("items", []):
        name = job["metadata"]["name"]
        owners = [find(f"{CORE}/pods/{own['name']}") for own in job["metadata"].get("ownerReferences", [])]
        if owners and all(not pod or pod["status"]["phase"] in ("Failed", "Succeeded") for pod in owners):
            say(f"Deleting the DaskJob {name}, whose submitter has ended.")
            request("DELETE", f"{JOBS}/{name}")
            deadline = time.monotonic() + OPERATOR_SECONDS
            while find(f"{CORE}/pods/{name}-runner") and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS)


def from_template(path: str, command: list[str]) -> Submission:
    name = f"nhpp-{time.strftime('%Y%m%d')}-{uuid.uuid4().hex[:6]}"
    owners = owner()
    try:
        job = yaml.safe_load(Path(path).read_bytes())
        job["metadata"]["name"] = name
        job["metadata"]["labels"] = {**job["metadata"].get("labels", {}), SUBMITTED: "true"}
        job["metadata"]["ownerReferences"] = owners
        job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"] = name
        job["spec"]["job"]["spec"]["containers"][0]["command"] = command
        return Submission(job)
    except (OSError, yaml.YAMLError) as error:
        raise Failure(f"Cannot read {path}: {error}", BAD_INPUT) from None
    except KeyError as error:
        raise Failure(f"{path} lacks the field {error}. Check its spelling.", BAD_INPUT) from None
    except (TypeError, IndexError, AttributeError):
        raise Failure(f"{path} is not laid out as a DaskJob. Compare it with the example.", BAD_INPUT) from None


def run(template: str, command: list[str]) -> int:
    submission = from_template(template, command)
    try:
        delete_orphans()
    except Refused as error:
        say(f"Cannot clear away earlier DaskJobs: {error}")
    try:
        submission.create()
        return submission.exit_code()
    finally:
        submission.delete()


def main(arguments: list[str]) -> int:
    if len(arguments) < 2:
        say("Give a DaskJob's file, and then the command that it is to run.")
        return BAD_INPUT
    if "KUBERNETES_SERVICE_HOST" not in os.environ or not (ACCOUNT / "token").exists():
        say("Run this in a pod that has its service account's token, as cronjob.yaml does.")
        return BAD_INPUT
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # so that the job is deleted then too
    try:
        return run(arguments[0], arguments[1:])
    except Failure as error:
        say(str(error))
        return error.exit_code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
