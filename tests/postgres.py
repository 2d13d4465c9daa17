"""A real PostgreSQL on loopback. `.ci/run` starts one for all the tests, and otherwise each process starts its own."""

import contextlib
import glob
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from tests.helpers import free_port

SHARED = "NHPP_TEST_POSTGRES"  # a superuser's URL, without a database
PASSWORD = "Zq7-secret"


def programs():
    """The folder of the server's programs, which Debian keeps off the PATH."""
    found = [shutil.which("initdb"), *sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb"))]
    return next((Path(path).resolve().parent for path in found if path), None)


@contextlib.contextmanager
def _serving(*making):
    """Yield the URL of a server whose data folder this command makes. PostgreSQL will not run as root."""
    user, port = "nobody" if os.geteuid() == 0 else None, free_port()
    with tempfile.TemporaryDirectory() as own:
        Path(own, "password").write_text(PASSWORD)
        if user:
            shutil.chown(own, user)

        def run(program, *arguments):
            command = [programs() / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=own, user=user, check=True, stdout=subprocess.DEVNULL)

        run(*making)
        settings = f"-h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
        run("pg_ctl", "-w", "-l", "log", "-o", settings, "start")
        try:
            yield f"postgresql://postgres:{PASSWORD}@127.0.0.1:{port}"
        finally:
            run("pg_ctl", "-w", "-m", "immediate", "stop")


def started():
    """md5 makes the superuser's many connections quicker. Users that the tests create get SCRAM."""
    return _serving("initdb", "--no-sync", "-U", "postgres", "-A", "md5", "--pwfile", "password", "-E", "UTF8")


def replica_of(server):
    return _serving("pg_basebackup", "-d", server, "--write-recovery-conf", "--no-sync", "--checkpoint=fast")


def execute(url, *statements):
    """Outside any transaction."""
    from adbc_driver_postgresql import dbapi

    with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        for statement in statements:
            cursor.executescript(statement)


def new_database(server):
    name = f"test_{uuid.uuid4().hex}"
    execute(f"{server}/postgres", f"CREATE DATABASE {name}")
    return f"{server}/{name}"


if __name__ == "__main__":  # python -m tests.postgres COMMAND...
    with started() as url:
        code = subprocess.run(sys.argv[1:], env=os.environ | {SHARED: url}).returncode
    sys.exit(code)
