"""A stand-in for the kubelet. It registers a node, runs each of its pods' commands as a process, and serves their logs.

    python kubelet.py FOLDER

FOLDER has the control plane's certificate and token. While it has a file `no-logs`, logs are refused.
"""

import contextlib
import http.server
import json
import os
import re
import signal
import ssl
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

FOLDER = Path(sys.argv[1])
API_PORT, OWN_PORT = 6443, 10250
SCRIPTS = Path(__file__).parents[2] / "deploy/kubernetes"
TRUST = ssl.create_default_context(cafile=FOLDER / "ca.crt")
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=TRUST))
processes = {}  # by namespace and name


def api(method, path, body=None):
    kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
    headers = {"Authorization": f"Bearer {(FOLDER / 'token').read_text()}", "Content-Type": kind}
    data = body and json.dumps(body).encode()
    request = urllib.request.Request(f"https://127.0.0.1:{API_PORT}/api/v1{path}", data, headers, method=method)
    with OPENER.open(request, timeout=30) as reply:
        return json.load(reply)


class Pod:
    def __init__(self, pod):
        self.spec, self.name, self.namespace = pod["spec"], pod["metadata"]["name"], pod["metadata"]["namespace"]
        self.container = self.spec["containers"][0]
        self.path = f"/namespaces/{self.namespace}/pods/{self.name}"
        self.folder = FOLDER / "pods" / self.namespace / self.name
        self.folder.mkdir(parents=True, exist_ok=True)
        self.log = self.folder / "log"
        self.ended = self.stopping = False
        env, places = self._environment(), self._places()
        words = [*self.container["command"], *self.container.get("args", ())]
        words = [re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], word) for word in words]
        words = [re.sub(f"^({'|'.join(places)})(?=/)", lambda place: str(places[place[1]]), word) for word in words]
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(words, env=env, cwd=self.folder, stdout=log, stderr=log, process_group=0)
        self._report("Running", {"running": {}})

    def _environment(self):
        """Every service is on loopback. The service account's token is a real one, so RBAC applies."""
        account = f"/namespaces/{self.namespace}/serviceaccounts/{self.spec['serviceAccountName']}"
        (self.folder / "token").write_text(api("POST", f"{account}/token", {"spec": {}})["status"]["token"])
        (self.folder / "namespace").write_text(self.namespace)
        (self.folder / "ca.crt").write_bytes((FOLDER / "ca.crt").read_bytes())
        env = os.environ | {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(API_PORT)}
        env["NHPP_SERVICE_ACCOUNT"] = str(self.folder)
        for own in self.container.get("env", ()):
            is_name = own.get("valueFrom", {}).get("fieldRef", {}).get("fieldPath") == "metadata.name"
            env[own["name"]] = (
                self.name if is_name else re.sub(r"[\w.-]+\.svc\.cluster\.local", "127.0.0.1", own["value"])
            )
        return env

    def _places(self):
        """The folders that stand in for the image's and the volumes'."""
        places, volumes = {"/opt/nhpp": SCRIPTS}, {volume["name"]: volume for volume in self.spec["volumes"]}
        for mount in self.container["volumeMounts"]:
            volume = volumes[mount["name"]]
            if "persistentVolumeClaim" in volume:
                places[mount["mountPath"]] = FOLDER / "volumes" / self.namespace
            if "configMap" in volume:
                places[mount["mountPath"]] = self.folder
                files = api("GET", f"/namespaces/{self.namespace}/configmaps/{volume['configMap']['name']}")["data"]
                for name, text in files.items():
                    (self.folder / name).write_text(text)
        return places

    def _report(self, phase, state):
        is_up = phase == "Running"
        own = {
            "name": self.container["name"],
            "image": "",
            "imageID": "",
            "containerID": f"process://{self.process.pid}",
        }
        own |= {"state": state, "ready": is_up, "restartCount": 0}
        status = {"phase": phase, "containerStatuses": [own], "conditions": [{"type": "Ready", "status": str(is_up)}]}
        api("PATCH", f"{self.path}/status", {"status": status})

    def signal(self, number):
        if self.process.poll() is None:
            os.killpg(self.process.pid, number)

    def tend(self, pod):
        is_deleted = "deletionTimestamp" in pod["metadata"]
        if is_deleted and not self.stopping:
            self.stopping = True
            self.signal(signal.SIGTERM)
        if (code := self.process.poll()) is None:
            return
        if not self.ended:
            ending = {"exitCode": code if code >= 0 else 128 - code, "reason": "Error" if code else "Completed"}
            self._report("Failed" if code else "Succeeded", {"terminated": ending})
            self.ended = True
        if is_deleted:
            api("DELETE", f"{self.path}?gracePeriodSeconds=0")


class Logs(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        pod = processes.get(tuple(self.path.split("/")[2:4]))
        if not pod or (FOLDER / "no-logs").exists():
            return self.send_error(503)
        self.send_response(200)
        self.end_headers()
        with pod.log.open("rb") as log, contextlib.suppress(OSError):
            while "follow=true" in self.path and pod.process.poll() is None:
                self.wfile.write(log.read())
                time.sleep(0.1)
            self.wfile.write(log.read())

    def log_message(self, *_):
        pass


def register():
    room = {"cpu": "64", "memory": "256Gi", "pods": "110"}
    status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
    status["addresses"] = [{"type": "InternalIP", "address": "127.0.0.1"}]
    status["daemonEndpoints"] = {"kubeletEndpoint": {"Port": OWN_PORT}}
    api("POST", "/nodes", {"metadata": {"name": "node"}, "status": status})


def tend_pods():
    pods = api("GET", "/pods?fieldSelector=spec.nodeName%3Dnode")["items"]
    pods = {(pod["metadata"]["namespace"], pod["metadata"]["name"]): pod for pod in pods}
    for key in processes.keys() - pods.keys():
        processes.pop(key).signal(signal.SIGKILL)
    for key, pod in pods.items():
        with contextlib.suppress(urllib.error.HTTPError):  # it was deleted meanwhile
            if key in processes:
                processes[key].tend(pod)
            elif "deletionTimestamp" in pod["metadata"]:
                api("DELETE", f"/namespaces/{key[0]}/pods/{key[1]}?gracePeriodSeconds=0")
            else:
                processes[key] = Pod(pod)


def main():
    server = http.server.ThreadingHTTPServer(("127.0.0.1", OWN_PORT), Logs)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(FOLDER / "ca.crt", FOLDER / "key.pem")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    register()
    print("registered", flush=True)
    while True:
        tend_pods()
        time.sleep(0.2)


if __name__ == "__main__":
    main()
