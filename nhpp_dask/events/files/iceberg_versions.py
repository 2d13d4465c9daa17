"""Which metadata file is an Iceberg table's current one. Its catalog knows. Its folder only holds evidence."""

import io
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

from pyiceberg.io import PY_IO_IMPL, FileIO, InputFile
from pyiceberg.serializers import FromInputFile

from nhpp_dask import secrets, storage
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.events.files.lakes import BY_NAME, ICEBERG_METADATA, plain_url
from nhpp_dask.secrets import Keys

COPIED_AFTER = 600  # seconds between a commit and its file's time, which then tells nothing
_ASK = f"Ask the catalog: give {BY_NAME}CATALOG/NAMESPACE.TABLE, or the metadata file that it names."


class _Bytes(InputFile):
    def __len__(self) -> int:
        return len(self.open().getvalue())

    def exists(self) -> bool:
        return storage.exists(self.location)

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(storage.read_bytes(self.location))


class ReadOnly(FileIO):
    """PyIceberg reads through our own storage layer, so with the same settings and time-outs as all else."""

    def __init__(self, properties: Any = None, located: Callable[[str], str] = plain_url) -> None:
        super().__init__(properties or {})
        self.located = located

    def new_input(self, location: str) -> InputFile:
        return _Bytes(self.located(location))

    def new_output(self, location: str) -> NoReturn:
        raise PermissionError(location)

    delete = new_output  # type: ignore[assignment]


def read_metadata(path: str) -> Any:
    return FromInputFile.table_metadata(_Bytes(path))


def from_catalog(location: str) -> tuple[str, Any]:
    """The metadata's file and content."""
    from pyiceberg.catalog import load_catalog
    from pyiceberg.exceptions import NoSuchNamespaceError, NoSuchTableError, NotInstalledError
    from pyiceberg.utils.config import Config

    name, _, identifier = location.removeprefix(BY_NAME).partition("/")
    if not name or "." not in identifier:
        raise InputError(f"{location} does not name a table. Write {BY_NAME}CATALOG/NAMESPACE.TABLE.")
    if not (own := Config().get_catalog_config(name)):
        raise InputError(
            f"PyIceberg's configuration has no catalog {name!r}. Describe it in .pyiceberg.yaml, or in variables such "
            f"as PYICEBERG_CATALOG__{name.upper()}__URI."
        )
    settings: Any = {"init_catalog_tables": "false", **own, PY_IO_IMPL: f"{__name__}.{ReadOnly.__name__}"}
    try:
        table = load_catalog(name, **settings).load_table(identifier)
    except (NoSuchTableError, NoSuchNamespaceError):
        raise InputError(f"The catalog {name!r} has no table {identifier!r}. Check its name.") from None
    except NotInstalledError as error:
        raise InputError(f"The catalog {name!r} needs a package. {error}.") from None
    except RunError:
        raise
    except Exception as error:  # each kind of catalog has exceptions of its own
        cause = str(error).partition("\n")[0]
        raise RunError(f"Cannot ask the catalog {name!r} for {identifier!r}: {cause}. Check its settings.") from None
    _use_vended_keys(table, own)
    return plain_url(table.metadata_location or ""), table.metadata


def _use_vended_keys(table: Any, configured: Mapping[str, Any]) -> None:
    """A REST catalog may hand out keys to the table's folders, and be their only source. Nothing else uses them."""
    said, vault = table.io.properties, secrets.vault.get()
    key, secret = said.get("s3.access-key-id"), said.get("s3.secret-access-key")
    is_vended = key and secret and key != configured.get("s3.access-key-id")
    elsewhere = (table.metadata.properties.get(name) for name in ("write.data.path", "write.metadata.path"))
    for folder in filter(None, (table.metadata.location, *elsewhere)):
        folder = plain_url(folder).rstrip("/")
        vault.revoke(folder)
        if is_vended and folder.startswith("s3://"):
            region = said.get("s3.region") or said.get("client.region")
            vault.granted[folder] = Keys(key, secret, said.get("s3.session-token"), said.get("s3.endpoint"), region)


def from_folder(table: str) -> tuple[str, Any]:
    """The highest version, if all else in the folder leads up to it."""
    folder = f"{table}/metadata"
    names = storage.children(folder)
    found = (re.match(r"v?(\d+)[-.]", name) for name in names if name.endswith(ICEBERG_METADATA))
    numbers = {match.string: int(match[1]) for match in found if match}

    def doubt(reason: str) -> InputError:
        return InputError(f"It is not clear which version of the Iceberg table at {table} is current: {reason}. {_ASK}")

    if not numbers or len({name[0] == "v" for name in numbers}) > 1:
        raise doubt("its metadata files are not numbered in one series")
    head, *rest = sorted(numbers, key=numbers.__getitem__, reverse=True)
    if rest and numbers[rest[0]] == numbers[head]:
        raise doubt(f"{head} and {rest[0]} have the same number")
    if "version-hint.text" in names:
        hint = storage.read_bytes(f"{folder}/version-hint.text").decode().strip()
        number = int((re.findall(r"\d+", hint.rpartition("/")[2]) or [-1])[0])
        if number > numbers[head] or (number < numbers[head] and head[0] != "v"):  # a file named vN is a commit itself
            raise doubt(f"version-hint.text says {hint[:80]!r}, and the highest is {head}")
    current = last = read_metadata(f"{folder}/{head}")
    moved = current.properties.get("write.metadata.path", "").rstrip("/")
    if moved not in ("", f"{current.location.rstrip('/')}/metadata"):
        raise doubt(f"new versions are written to {moved}")
    while True:  # each file's log vouches for those before it
        logged = {entry.metadata_file.rpartition("/")[2] for entry in last.metadata_log}
        if not (rest := [name for name in rest if name not in logged]):
            return f"{folder}/{head}", current
        last = read_metadata(f"{folder}/{(name := rest.pop(0))}")
        if last.table_uuid != current.table_uuid:
            raise doubt(f"{head} and {name} belong to different tables, as when one was dropped and made again")
        if last.last_updated_ms > current.last_updated_ms:
            raise doubt(f"{name} is newer than {head}, as when a table was registered again")


def refuse_later_files(table: str, path: str, committed: float, live: Collection[str]) -> None:
    """A table whose metadata have moved elsewhere leaves no word of it, except that its data go on growing."""
    times = storage.modified_below(table)
    written = times.get(path.removeprefix(f"{table}/"), 0.0)
    if elsewhere := [name for name in times if name.endswith(ICEBERG_METADATA) and not name.startswith("metadata/")]:
        raise InputError(f"The Iceberg table at {table} has metadata in two places, such as {elsewhere[0]}. {_ASK}")
    data = (name for name in times if name.endswith(".parquet") and name.rpartition("/")[2] not in live)
    later = sorted(name for name in data if times[name] > written)
    if later and abs(written - committed) <= COPIED_AFTER:
        raise InputError(
            f"{len(later):,} files of the Iceberg table at {table}, such as {later[0]}, are newer than its metadata. "
            f"Newer versions may be kept elsewhere, or a write may be under way or have failed. {_ASK}"
        )
