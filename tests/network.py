"""Hosts in network namespaces of their own, joined by a bridge in another. There is no route out.

Each namespace is held by a process and has no name, so nothing is left in the machine's own, however a test ends.
"""

import contextlib
import functools
import os
import shutil
import subprocess

from tests.helpers import COMMAND
from tests.processes import Process

QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@functools.cache
def unavailable():
    """Why there can be no such network here, if so."""
    if os.name != "posix" or os.geteuid() or not all(map(shutil.which, ("ip", "tc", "unshare", "nsenter"))):
        return "network namespaces need root, iproute2 and util-linux"
    trial = subprocess.run(["unshare", "--net", "--mount", "ip", "link", "add", "type", "veth"], capture_output=True)
    return "this machine does not allow network namespaces" if trial.returncode else None


class Host:
    """With its own mounts too."""

    def __init__(self, stack, address=None):
        self.stack, self.address = stack, address
        holder = stack.enter_context(Process(["unshare", "--net", "--mount", "sh", "-c", "echo made; exec sleep 3600"]))
        holder.until("made")
        self.pid = holder.child.pid

    def within(self, arguments):
        return ["nsenter", "--target", self.pid, "--net", "--mount", f"--wd={os.getcwd()}", *arguments]

    def run(self, line):
        return subprocess.run(list(map(str, self.within(line.split()))), check=True, capture_output=True).stdout

    def start(self, *arguments, env=None):
        return self.stack.enter_context(Process(self.within(arguments), env))

    def own_disk(self, folder, size):
        """Only this host sees what is put there."""
        os.makedirs(folder, exist_ok=True)
        self.run(f"mount -t tmpfs -o size={size} disk {folder}")

    def received(self):
        """Bytes."""
        (line,) = [line for line in self.run("cat /proc/self/net/dev").splitlines() if b"eth0" in line]
        return int(line.split()[1])


class Network(contextlib.ExitStack):
    """A scheduler and a driver's host. `env` is for every process."""

    def __init__(self, env=None):
        super().__init__()
        self.env, self.hosts, self.switch = env or {}, [], Host(self)
        self.switch.run("ip link add name bridge0 up type bridge")
        self.head, self.desk = self.add_host(), self.add_host()
        self.address = f"tcp://{self.head.address}:8786"
        self.head.start("dask", "scheduler", "--host", self.head.address, *QUIET, env=self.env)

    def add_host(self):
        self.hosts.append(host := Host(self, f"192.0.2.{len(self.hosts) + 1}"))
        self.switch.run(f"ip link add name to{host.pid} up master bridge0 type veth peer name eth0 netns {host.pid}")
        for line in (f"addr add {host.address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            host.run(f"ip {line}")
        return host

    def add_workers(self, count, *flags, prepare=lambda host: None):
        """Their hosts."""
        hosts, started = [self.add_host() for _ in range(count)], []
        for host in hosts:
            prepare(host)
            own = ["--nthreads", 1, "--host", host.address, *QUIET, *(flags or ["--no-nanny"])]
            started.append(host.start("dask", "worker", self.address, *own, env=self.env))
        for worker in started:
            worker.until("Registered to")
        return hosts

    def drive(self, line, env=None):
        return self.desk.start(*COMMAND, *line.split(), "--scheduler", self.address, env=self.env | (env or {}))

    def keep_apart(self, *hosts):
        """Packets between these vanish, as at a firewall."""
        for host in hosts:
            self.switch.run(f"ip link set to{host.pid} type bridge_slave isolated on")

    def throttle(self, host, rate):
        self.switch.run(f"tc qdisc add dev to{host.pid} root tbf rate {rate} burst 16kb latency 200ms")

    @contextlib.contextmanager
    def cut_off(self, host):
        self.switch.run(f"ip link set to{host.pid} nomaster")
        yield
        self.switch.run(f"ip link set to{host.pid} master bridge0")
