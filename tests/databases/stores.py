"""Databases as their own clients see them, and a proxy that can cut PostgreSQL's connections."""

import contextlib
import re
import socket
import sqlite3
import threading
from urllib.parse import urlsplit

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
from adbc_driver_postgresql import dbapi

from tests import postgres


def sales(days=10, each=120, stores=6, first="2025-03-03", seed=0):
    """Simulated, at all hours, and in no order."""
    rng = np.random.default_rng(seed)
    rows = days * each
    times = pd.Timestamp(first) + pd.to_timedelta(rng.integers(days * 86400, size=rows), "s")
    ids = [f"S{number}" for number in rng.integers(stores, size=rows)]
    return pd.DataFrame({"store": ids, "ts": times.as_unit("us"), "amount": rng.integers(1, 2000, rows) / 100})


def of_three_kinds(events):
    """Give each store one of three spans of eight hours, on the same days."""
    midnight = events.ts.dt.normalize()
    opening = pd.to_timedelta(events.store.str[1:].astype(int) % 3 * 8, "h")
    return events.assign(ts=(midnight + opening + (events.ts - midnight) / 3).dt.floor("s").dt.as_unit("us"))


class Store:
    def __init__(self, url):
        self.url, self.kind, self.path = url, url.partition(":")[0], url.partition(":///")[2]

    def _local(self):
        return contextlib.closing((duckdb if self.kind == "duckdb" else sqlite3).connect(self.path))

    def execute(self, *statements):
        if self.kind == "postgresql":
            return postgres.execute(self.url, *statements)
        with self._local() as connection:
            for statement in statements:
                connection.execute(statement)
            connection.commit()

    def load(self, frame, table="sales"):
        """Adds the rows, to a new table if there is none."""
        rows, name = pa.Table.from_pandas(frame, preserve_index=False), table.replace('"', '""')
        if self.kind == "postgresql":
            with dbapi.connect(self.url, autocommit=True) as connection, connection.cursor() as cursor:
                cursor.adbc_ingest(table, rows, mode="create_append")
            return
        with self._local() as connection:
            if self.kind == "sqlite":
                frame.to_sql(table, connection, index=False, if_exists="append")
                return
            connection.register("given", rows)
            connection.execute(f'CREATE TABLE IF NOT EXISTS "{name}" AS FROM given LIMIT 0')
            connection.execute(f'INSERT INTO "{name}" FROM given')

    def frame(self, query):
        if self.kind == "postgresql":
            with dbapi.connect(self.url) as connection, connection.cursor() as cursor:
                return cursor.execute(query).fetch_df()
        with self._local() as connection:
            return connection.sql(query).df() if self.kind == "duckdb" else pd.read_sql(query, connection)


class Proxy(contextlib.ExitStack):
    """On loopback. While `cuts` is above 0, a connection is closed once it has been sent `after` bytes of a COPY."""

    def __init__(self, url, cuts=0, after=20_000):
        super().__init__()
        self.cuts, self.after, self.received = cuts, after, 0
        self.port = urlsplit(url).port
        self.listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = url.replace(f":{self.port}", f":{self.listener.getsockname()[1]}")
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self.listener.accept()
                server, copied = socket.create_connection(("127.0.0.1", self.port)), []
                for side in (client, server):
                    side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for direction in (self._up, self._down):
                    threading.Thread(target=direction, args=(client, server, copied), daemon=True).start()

    def _up(self, client, server, copied):
        with contextlib.suppress(OSError):
            while data := client.recv(2**16):
                if re.search(rb'COPY (\(SELECT events\.|[^(]*"nhpp_members")', data):
                    copied.append(0)
                server.sendall(data)
            server.shutdown(socket.SHUT_RDWR)

    def _down(self, client, server, copied):
        with client, server, contextlib.suppress(OSError):
            while data := server.recv(2**12):
                if copied:
                    copied.append(len(data))
                    self.received += len(data)
                if self.cuts and sum(copied) > self.after:
                    self.cuts -= 1
                    break
                client.sendall(data)
            client.shutdown(socket.SHUT_RDWR)
            server.shutdown(socket.SHUT_RDWR)
