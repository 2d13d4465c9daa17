"""Submit a DaskJob under a new name, wait for it, print its log, delete it, and exit with its exit code.

    python submit.py daskjob.yaml COMMAND...

A DaskJob has no schedule, and one that is created again under an old name loses its runner. So a CronJob runs this.
"""

import json
import os
import signal
import ssl
import sys
import time
import urllib.error
import urllib.request
import uuid
from pathlib import Path
from typing import Any

import yaml

ACCOUNT = Path(os.environ.get("NHPP_SERVICE_ACCOUNT", "/var/run/secrets/kubernetes.io/serviceaccount"))
POLL_SECONDS = float(os.environ.get("NHPP_POLL_SECONDS", "10"))


def request(method: str, path: str, body: Any = None) -> bytes:
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ["KUBERNETES_SERVICE_PORT"]
    token = (ACCOUNT / "token").read_text().strip()  # it is rotated while the job runs
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    url = f"https://{f'[{host}]' if ':' in host else host}:{port}{path}"
    secure = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ACCOUNT / "ca.crt"))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), secure)
    data = None if body is None else json.dumps(body).encode()
    with opener.open(urllib.request.Request(url, data, headers, method=method), timeout=30) as response:
        return bytes(response.read())


def wait_for_end(job: str) -> str:
    """The CronJob's deadline bounds the wait."""
    while True:
        try:
            status = json.loads(request("GET", job)).get("status", {}).get("jobStatus")
            if status in ("Successful", "Failed"):
                return str(status)
        except OSError as error:
            if isinstance(error, urllib.error.HTTPError) and error.code in (403, 404):
                raise
            print(f"The API server did not answer ({error}). Still waiting.", file=sys.stderr)
        time.sleep(POLL_SECONDS)


def main(template: str, *command: str) -> int:
    namespace = (ACCOUNT / "namespace").read_text().strip()
    name = f"nhpp-{time.strftime('%Y%m%d')}-{uuid.uuid4().hex[:6]}"
    job = yaml.safe_load(Path(template).read_text())
    job["metadata"]["name"] = name
    job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"] = name
    job["spec"]["job"]["spec"]["containers"][0]["command"] = list(command)
    jobs = f"/apis/kubernetes.dask.org/v1/namespaces/{namespace}/daskjobs"
    runner = f"/api/v1/namespaces/{namespace}/pods/{name}-runner"
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the job is deleted then too
    request("POST", jobs, job)
    try:
        status = wait_for_end(f"{jobs}/{name}")
        print(request("GET", f"{runner}/log").decode(errors="replace"))
        containers = json.loads(request("GET", runner))["status"].get("containerStatuses", [{}])
        return int(containers[0].get("state", {}).get("terminated", {}).get("exitCode") or status == "Failed")
    finally:
        request("DELETE", f"{jobs}/{name}")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
