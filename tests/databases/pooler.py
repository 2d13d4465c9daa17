"""A real PgBouncer on loopback, which hands out a server's connections one transaction at a time."""

import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests import postgres
from tests.helpers import free_port
from tests.processes import Process


@contextmanager
def pooled(url, **settings):
    """Yield the URL of the same database through the pooler, which will not run as root."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not program:
        pytest.skip("PgBouncer is not installed (on Debian: apt-get install pgbouncer)")
    server, port = urlsplit(url).port, free_port()
    settings |= {"listen_addr": "127.0.0.1", "listen_port": port, "unix_socket_dir": "", "pool_mode": "transaction"}
    lines = ["[databases]", f"* = host=127.0.0.1 port={server}", "[pgbouncer]", "auth_type = md5", "auth_file = users"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "users").write_text(f'"postgres" "{postgres.PASSWORD}"\n')
        Path(folder, "ini").write_text("\n".join([*lines, *(f"{key} = {value}" for key, value in settings.items())]))
        user = "nobody" if os.geteuid() == 0 else None
        if user:
            shutil.chown(folder, user)
        with Process([program, "ini"], cwd=folder, user=user) as pooler:
            pooler.until("process up")
            yield url.replace(f":{server}", f":{port}")
