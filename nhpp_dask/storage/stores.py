"""Requests to object stores and web servers. Each goes through `asked`, so no fault on the way passes for damage."""

import errno
import io
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from nhpp_dask import secrets
from nhpp_dask.errors import InputError, RunError
from nhpp_dask.progress import log
from nhpp_dask.storage import timeouts

R = TypeVar("R")
LONGEST_PAUSE = 4.0  # seconds
FIRST_CONTACT = 8.0  # seconds; an address that has never answered is more likely wrong than down
_HOPELESS = ("NoCredentialsError", "PartialCredentialsError", "ParamValidationError", "ClientConnectorCertificateError")
_UNREACHED = ("EndpointConnectionError", "ClientConnectorError", "ClientConnectorDNSError", "ConnectionRefusedError")
_EXTRAS = {"http": "http", "https": "http", "s3": "s3", "s3a": "s3"}
_answered: set[str] = set()


class StoreError(RunError):
    """A store did not answer, or kept failing."""


class Changed(RunError):
    """A file is no longer what it was when it was listed."""

    @classmethod
    def of(cls, name: str) -> "Changed":
        return cls(f"{name} changed while the run was reading. Run again once its writer has finished.")


def remote(url: str) -> tuple[Any, str]:
    """The fsspec file system of a shown URL, with no remembered listings, and the path within it."""
    try:
        fs, path = _file_system(url)
    except (ImportError, ValueError) as error:
        cause = str(error)
    else:
        fs.invalidate_cache()
        return fs, path
    extra = _EXTRAS.get(url.partition("://")[0])
    package = f"this package with its extra: pip install '.[{extra}]'" if extra else "that store's package"
    otherwise = "" if extra else " If it is a database, give --table or --query."
    raise InputError(f"Cannot open {url}: {cause}. Check the URL, and install {package}.{otherwise}")


def _file_system(url: str) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    protocol, _, rest = url.partition("://")
    vault = secrets.vault.get()
    if protocol in ("http", "https"):
        from nhpp_dask.storage.web import Web

        return Web(dict(vault.kept), **_client_options(protocol)), url
    user = vault.user_of(url)
    options = _client_options(protocol)
    if keys := vault.keys_for(url):
        options |= _with_keys(keys)
    fs, path = url_to_fs(f"{protocol}://{user}@{rest.partition('@')[2]}" if user else url, **options)
    if url.startswith(("s3://", "s3a://")):
        fs.retries = 1  # its own loops nest, and would wait half an hour for a store that has stalled
    return fs, path.removeprefix(f"{user}@")


def _with_keys(keys: secrets.Keys) -> dict[str, Any]:
    """For s3fs. They replace any credentials in fsspec's configuration, whose other settings still hold."""
    from fsspec.config import conf

    own = conf.get("s3", {})
    client = {name: value for name, value in own.get("client_kwargs", {}).items() if not name.startswith("aws_")}
    endpoint = client.pop("endpoint_url", None) or own.get("endpoint_url")
    if keys.region:
        client["region_name"] = keys.region
    credentials = {"key": keys.key, "secret": keys.secret, "token": keys.token, "anon": False}
    return credentials | {"endpoint_url": keys.endpoint or endpoint, "client_kwargs": client}


def _client_options(protocol: str) -> dict[str, Any]:
    """Time-outs within the job's own. What the user has set in fsspec's configuration wins."""
    from fsspec.config import conf

    own, limit = conf.get(protocol, {}), timeouts.seconds.get() / 4
    if protocol in ("s3", "s3a"):
        from s3fs import S3FileSystem

        config = {name: min(getattr(S3FileSystem, name), limit) for name in ("connect_timeout", "read_timeout")}
        # Botocore's few tries are the only ones that can repeat a single page of a long listing.
        config |= {"retries": {"total_max_attempts": 3}, "max_pool_connections": 4 * timeouts.AT_ONCE}
        return {"use_listings_cache": False, "config_kwargs": config | own.get("config_kwargs", {})}
    if protocol in ("http", "https"):
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(total=None, sock_connect=limit, sock_read=limit)
        return {"client_kwargs": {"timeout": timeout} | own.get("client_kwargs", {})}
    return {}


def asked(url: str, request: Callable[[], R]) -> R:
    """The request is repeated until the job's time-out would pass. The store's own verdicts are not.

    What is raised has no chain that leads back to the client's exceptions, which hold whole URLs.
    """
    began, pause, host = time.monotonic(), 0.1, "/".join(url.split("/")[:3])
    while True:
        tried = time.monotonic()
        try:
            answer = request()
        except Exception as error:  # each store's client has exceptions of its own
            failure = error
        else:
            _answered.add(host)
            return answer
        if verdict := _verdict(failure, url):
            raise _unchained(verdict, url)
        now, limit = time.monotonic(), timeouts.seconds.get()
        if host not in _answered and any(type(each).__name__ in _UNREACHED for each in _causes(failure)):
            limit = min(limit, FIRST_CONTACT)
        if (now - began) + pause + (now - tried) > limit:
            raise StoreError(
                f"Gave up on {url} after {now - began:.0f} s of trying ({_told(failure)}). The fault is in the store "
                "or the way to it, not in the data. Run again, or wait longer with --connect-timeout."
            )
        log.debug("trying %s again: %s", url, _told(failure))
        time.sleep(pause * random.uniform(0.5, 1))
        pause = min(2 * pause, LONGEST_PAUSE)


def _unchained(error: Exception, url: str) -> Exception:
    if secrets.vault.get().knows(url):
        error.args = tuple(secrets.redact(part) if isinstance(part, str) else part for part in error.args)
    error.__cause__ = error.__context__ = None
    return error


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _told(error: BaseException) -> str:
    telling = error.__cause__ if isinstance(error, FileNotFoundError) and error.__cause__ else error
    return secrets.redact(str(telling))[:300] or type(telling).__name__


def _status(error: BaseException) -> int | None:
    """Of the HTTP reply behind an error, as botocore, aiohttp, gcsfs or Azure's client give it."""
    for each in _causes(error):
        reply = getattr(each, "response", None)
        status = next((getattr(each, name) for name in ("status", "status_code", "code") if hasattr(each, name)), None)
        status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(reply, dict) else status
        if isinstance(status, int) and 400 <= status < 600:
            return status
    return None


def _verdict(error: Exception, url: str) -> Exception | None:
    """What to raise, if trying again cannot help. Over HTTP, fsspec calls every failure a missing file."""
    status = _status(error)
    if isinstance(error, RunError | MemoryError | FileExistsError | CancelledError):
        return error
    if type(error).__name__ == "FileExpired" or status == 412:
        return Changed.of(url)
    if status in (401, 403) or isinstance(error, PermissionError) or str(error).startswith("Forbidden"):
        return PermissionError(f"{url}: {_told(error)}")
    if any(type(each).__name__ in _HOPELESS for each in _causes(error)):
        return StoreError(f"Cannot use {url} ({_told(error)}). Check the address and the credentials.")
    if isinstance(error, FileNotFoundError):
        is_plain = status is None and isinstance(error.__cause__, KeyError | None)  # memory:// looks in a dictionary
        return error if status == 404 or is_plain else None
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.ENOTDIR, errno.EISDIR):
        return error
    return error if type(error) in (ValueError, TypeError, NotImplementedError) else None


class RetryingFile(io.IOBase):
    """A remote file whose reads are `asked`. Their failure is raised again on closing, whatever Arrow made of it."""

    def __init__(self, url: str, file: Any) -> None:
        self.url, self.file, self.limit = url, file, timeouts.seconds.get()
        self.failure: Exception | None = None

    def __exit__(self, *_: object) -> None:
        self.file.close()
        if self.failure:
            raise self.failure from None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self.file.seek(offset, whence))

    def read(self, size: int = -1) -> bytes:
        offset = self.file.tell()

        def request() -> bytes:
            self.file.seek(offset)
            return bytes(self.file.read(size))

        try:
            with timeouts.at_most(self.limit):
                return asked(self.url, request)
        except Exception as error:
            self.failure = error
            raise

    def readline(self, size: int | None = -1) -> bytes:
        start, line = self.tell(), b""
        while (piece := self.read(2**14)) and b"\n" not in piece and not 0 <= (size or -1) <= len(line):
            line += piece
        line += piece[: piece.find(b"\n") + 1 or None]
        self.seek(start + len(line))
        return line
