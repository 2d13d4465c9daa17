"""One view of a PostgreSQL database for all of a run's statements, in whichever process they are made.

The driver keeps a transaction open, and exports its snapshot. Every other transaction imports that.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context

from nhpp_dask.databases.connection import Connection, Connector, Snapshot, SnapshotGone
from nhpp_dask.databases.failures import Rejected
from nhpp_dask.databases.sql import Bound
from nhpp_dask.errors import RunError
from nhpp_dask.storage import timeouts
from nhpp_dask.storage.stores import Changed

SIGN_OF_LIFE_EVERY = 0.5  # seconds
_WITHOUT_TIMEOUTS = (
    "SELECT set_config(name, '0', true) FROM pg_settings"
    " WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')"
)
# The catalog is seen as the snapshot has it, while the functions give the file and the name that a table has now.
_REWRITTEN = """
    SELECT CAST(CAST(relation AS regclass) AS text) FROM pg_locks LEFT JOIN pg_class ON pg_class.oid = relation
    WHERE pid = pg_backend_pid() AND relation >= 16384 AND (
        relkind IN ('r', 'm') AND relfilenode <> pg_relation_filenode(relation)
        OR relkind IN ('r', 'm', 'p', 'v')
            AND quote_ident(relname) <> (pg_identify_object(pg_class.tableoid, relation, 0)).name
        OR relkind IS NULL AND pg_get_indexdef(relation) IS NULL AND pg_relation_size(relation) > 0
    )"""


@contextmanager
def exported(database: Connector) -> Iterator[Snapshot]:
    """Yield a snapshot that other transactions can import until the block ends.

    It locks no table. A TRUNCATE that waited for such a lock would hold up the very statements that the run waits for.
    """
    with ThreadPoolExecutor(1) as other_thread, database.connect() as holder:
        holder.rows([_WITHOUT_TIMEOUTS])
        ((name, zone),) = holder.rows(["SELECT pg_export_snapshot(), current_setting('TimeZone')"])
        snapshot = Snapshot(name, zone)
        with _kept_alive(holder):
            _check_shared(database.seeing(snapshot), other_thread)
            yield snapshot


def _check_shared(database: Connector, other_thread: ThreadPoolExecutor) -> None:
    """Raise unless a second connection can be had. A pool of one would keep it waiting for the holder's."""
    trial = other_thread.submit(copy_context().run, database.ask, lambda connection: None)
    if not wait([trial], timeouts.seconds.get()).done:
        raise RunError(
            f"{database.url} gave no second connection within {timeouts.seconds.get():g} s. A run holds its snapshot "
            "on one connection, and reads on others. Let its user, and any pool, have two or more at once."
        )
    trial.result()


@contextmanager
def _kept_alive(holder: Connection) -> Iterator[None]:
    """Keep the transaction busy, since a pooler or a firewall has a time-out of its own for an idle one."""
    ended = threading.Event()

    def repeat() -> None:
        with suppress(ConnectionError, RunError):  # the next statement that needs the snapshot will say so
            while not ended.wait(SIGN_OF_LIFE_EVERY):
                holder.rows(["SELECT 1"])

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def join(connection: Connection, snapshot: Snapshot) -> None:
    """Make a new transaction see the snapshot, on the driver's clock whatever this machine's PGTZ says."""
    try:
        connection.execute(["SET TRANSACTION SNAPSHOT ", Bound(snapshot.name)])
    except Rejected:
        raise SnapshotGone(
            f"{connection.url} no longer has the snapshot that the run was reading, as after a restart or a replica's "
            "conflict with recovery. Run again. On a replica, turn hot_standby_feedback on."
        ) from None
    connection.execute(["SET LOCAL TimeZone = ", Bound(snapshot.zone)])


def confirm(connection: Connection) -> None:
    """Raise if the transaction has read a table that was truncated or replaced, which no snapshot undoes."""
    if rewritten := connection.rows([_REWRITTEN]):
        raise Changed.of(f"The table {rewritten[0][0]} of {connection.url}")
