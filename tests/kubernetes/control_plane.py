"""A real etcd, API server, controller manager, scheduler and Dask operator, in a namespace with only loopback."""

import contextlib
import json
import os
import secrets
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import yaml

from tests.helpers import wait_for
from tests.network import Host
from tests.processes import certificate

OPERATOR = Path(sys.prefix, "operator")  # `make test-kubernetes` puts it there


class ControlPlane(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.config = folder, folder / "config"
        self.env = {"KUBECONFIG": str(self.config), "HOME": str(folder), "NO_PROXY": "*", "no_proxy": "*"}

    def start(self):
        self.host = Host(self)
        self.host.run("ip link set lo up")
        self.certificate, self.key = certificate(self.folder)
        self._write_credentials()
        self._start_api_server()
        plain = ["--kubeconfig", self.config, "--leader-elect=false", "--secure-port", 0]
        own = ["--controllers", "*,-nodelifecycle", "--service-account-private-key-file", self.key]
        self.host.start("kube-controller-manager", *plain, *own, "--root-ca-file", self.certificate, env=self.env)
        self.host.start("kube-scheduler", *plain, env=self.env)
        (definitions,) = OPERATOR.glob("lib/*/site-packages/dask_kubernetes/operator/deployment/helm/*/crds")
        self.kubectl("apply", "--server-side", "-f", definitions)
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        controller = ["run", "--all-namespaces", "--standalone", "-m", "dask_kubernetes.operator.controller"]
        self.operator = self.host.start(OPERATOR / "bin/kopf", *controller, env=self.env)
        kubelet = self.host.start(sys.executable, Path(__file__).with_name("kubelet.py"), self.folder, env=self.env)
        self.callback(_end_children, kubelet)
        kubelet.until("registered")
        self.operator.until("Initial authentication has finished")

    def _write_credentials(self):
        token = secrets.token_hex(16)
        (self.folder / "token").write_text(token)
        (self.folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
        cluster = {"server": "https://127.0.0.1:6443", "certificate-authority": self.certificate}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.config.write_text(yaml.safe_dump(config))

    def _start_api_server(self):
        self.host.start("etcd", "--data-dir", self.folder / "etcd", "--unsafe-no-fsync", env=self.env)
        flags = {
            "etcd-servers": "http://127.0.0.1:2379",
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "192.0.2.0/24",
            "tls-cert-file": self.certificate,
            "tls-private-key-file": self.key,
            "token-auth-file": self.folder / "tokens.csv",
            "authorization-mode": "RBAC",
            "service-account-issuer": "https://127.0.0.1:6443",
            "service-account-key-file": self.certificate,
            "service-account-signing-key-file": self.key,
            "disable-admission-plugins": "TaintNodesByCondition",
            "enable-admission-plugins": "OwnerReferencesPermissionEnforcement",
        }
        server = self.host.start("kube-apiserver", *(f"--{key}={value}" for key, value in flags.items()), env=self.env)
        wait_for(lambda: server.child.poll() is not None or self.kubectl("get", "--raw=/readyz", check=False) == "ok")
        assert server.child.poll() is None, server.log

    def run(self, *words, check=True, **options):
        words = list(map(str, self.host.within(words)))
        done = subprocess.run(words, env=os.environ | self.env, capture_output=True, text=True, timeout=240, **options)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout

    def kubectl(self, *words, **options):
        return self.run("kubectl", *words, **options)

    def apply(self, *manifests):
        self.kubectl("apply", "-f", "-", input=yaml.safe_dump_all(manifests))

    def get(self, kind, *words):
        return json.loads(self.kubectl("get", kind, *words, "-o", "json"))["items"]


def _end_children(kubelet):
    """Each pod has a process group of its own."""
    with contextlib.suppress(psutil.Error):
        kubelet.child.send_signal(signal.SIGSTOP)  # so that it starts no more
        for process in kubelet.family()[1:]:
            with contextlib.suppress(psutil.Error):
                process.kill()
