"""Real processes for the tests: Dask's own programs on loopback, and commands whose log can be followed."""

import contextlib
import datetime as dt
import ipaddress
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.helpers import COMMAND, ROOT, free_port, wait_for

BIN = str(Path(sys.executable).parent)
ON_WORKERS = {"DASK_NHPP__GATHER_LIMIT": "0", "DASK_NHPP__BLOCK_BYTES": "50000"}
ON_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


class Process:
    """In a process group of its own, which ends with the `with` block."""

    def __init__(self, arguments, env=None, **options):
        self.file = tempfile.NamedTemporaryFile()  # noqa: SIM115
        env = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", **(env or {})}
        streams = {"stdin": subprocess.DEVNULL, "stdout": self.file, "stderr": self.file}
        self.child = subprocess.Popen(list(map(str, arguments)), env=env, start_new_session=True, **streams, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.wait()
        self.file.close()

    @property
    def log(self):
        return Path(self.file.name).read_text()

    def until(self, text):
        """Waits for some text in the log, while the process lives."""
        wait_for(lambda: text in self.log or self.child.poll() is not None)
        assert text in self.log, self.log

    def family(self):
        root = psutil.Process(self.child.pid)
        return [root, *root.children(recursive=True)]

    def ends_with(self, code):
        assert self.child.wait(200) == code, self.log
        assert "Traceback" not in self.log, self.log
        return self.log


def driver(line, *more, **options):
    return Process([*COMMAND, *line.split(), *more], **options)


def all_gone(processes):
    def alive(process):
        with contextlib.suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return wait_for(lambda: not any(map(alive, processes)), 20)


class Cluster(contextlib.ExitStack):
    """`dask scheduler`, and any number of `dask worker`s."""

    def __init__(self, env=None, protocol="tcp", file=None):
        super().__init__()
        self.env, port = env, free_port()
        self.address = f"{protocol}://127.0.0.1:{port}"
        flags = [
            "--port",
            port,
            "--protocol",
            protocol,
            "--no-dashboard",
            *(["--scheduler-file", file] if file else []),
        ]
        self.scheduler = self.enter_context(Process(["dask", "scheduler", *ON_LOOPBACK, *flags], env))

    def add_workers(self, count, env=None):
        flags = ["--nthreads", 1, "--no-nanny", "--no-dashboard", *ON_LOOPBACK]
        arguments = ["dask", "worker", self.address, *flags]
        added = [self.enter_context(Process(arguments, {**(self.env or {}), **(env or {})})) for _ in range(count)]
        for worker in added:
            worker.until("Registered to")
        return added


def survives_a_worker(folder, death, line, *more):
    """The doomed worker is alone until it dies. Beside another, it might never be given enough of the work."""
    with Cluster() as cluster:
        (doomed,) = cluster.add_workers(1, hooked(folder, death))
        with driver(line, *more, "--scheduler", cluster.address, env=ON_WORKERS) as run:
            assert doomed.child.wait(200) == -signal.SIGKILL
            cluster.add_workers(1)
            run.ends_with(0)


def certificate(folder):
    """A self-signed certificate for loopback. Returns its file and its key's."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, day = dt.datetime.now(dt.UTC), dt.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), now - day, now + day)
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
    )
    pem = serialization.Encoding.PEM
    (folder / "ca.crt").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return str(folder / "ca.crt"), str(folder / "key.pem")


def hooked(folder, code):
    """An environment in which Python runs `code` as it starts. That is how a test stops a process at a chosen point."""
    folder.mkdir(exist_ok=True)
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}


def dying(module, function, call=1, after=False):
    """Code for `hooked`: SIGKILL on that call of `module.function`, which may be a method."""
    return f"""
import os, signal, functools, {module} as owner
*classes, name = {function!r}.split(".")
owner = functools.reduce(getattr, classes, owner)
real, calls = getattr(owner, name), []
@functools.wraps(real)
def fatal(*arguments, **options):
    calls.append(1)
    if len(calls) == {call}:
        if {after}:
            real(*arguments, **options)
        os.kill(os.getpid(), signal.SIGKILL)
    return real(*arguments, **options)
setattr(owner, name, fatal)
"""
