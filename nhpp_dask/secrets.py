"""Locations are parted from their secrets as they come in, so that no message, file or exception can hold one.

The rest of the package knows a location by its shown form, such as `https://***@host/a.csv?***`. Only the clients of
stores put the secret back, at the moment of a request.
"""

import glob
import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")
_AZURE = ("abfs", "abfss", "wasb", "wasbs")  # there a container comes before the @
_HOST = re.compile(r"(\[[^\]]*\]|[^:]*)(:\d+)?")
_URL = re.compile(r"[A-Za-z][\w+.-]*://[^\s'\"]*")
_HIDDEN = re.compile(r"\*\*\*\d*")
_KEYS = "password|passwd|pwd|secret|token|account_?key|access_?key|api_?key|shared_?access_?signature"
_IN_A_CONNECTION_STRING = re.compile(
    rf"(?i)((?:^|[;&?\s'\"])\w*(?:{_KEYS})\s*=\s*)(\{{(?:[^}}]|}}}})*}}|'[^']*'|[^;&\s]+)"
)
_CONNECTION_STRING = re.compile(r"(?i)^jdbc:|;.*=|=.*;|=\S* +\w+ *=")
_LIBPQ_QUERY = re.compile(
    r"\?(host\w*|port|user|pass\w+|dbname|options|service|(ssl|gss|keepalives)\w*|[a-z]+_[a-z_]+)="
)
_VERSION = re.compile(r"(versionId|generation)=[^&]*")
_ORACLE = re.compile(r"(?i)(jdbc:oracle:\w+:)[^\s/@]+/\S*@")

_LIKE_A_PATH = re.compile(r"/(?!/)|[.~\\]|[A-Za-z]:[/\\]")
_SIGNS_OF_A_SECRET = re.compile(rf"(?is):.*@|\?[^/=]*=|^\w*(?:{_KEYS})\s*=[^/]*$")
_WORD = re.compile(r"[^\s'\"]+")
_SIGNED = re.compile(r"(?i)://[^?]*\?(.*&)?[^=&]*(sig|signature|key)=")
_SECRET_COLUMN = re.compile(rf"(?i)(?:{_KEYS})$")
_KEPT_VALUE = re.compile(r"\*\*\*[0-9a-f]{8}")
HIDDEN = "***"
HASHING_ROUNDS = 200_000


@dataclass(frozen=True, repr=False)
class Keys:
    """Credentials for S3 that a table's catalog has handed out."""

    key: str
    secret: str
    token: str | None = None
    endpoint: str | None = None
    region: str | None = None


@dataclass(frozen=True)
class Vault:
    """Each secret under the shown text that ends with its stand-in: a URL up to its host, or with its query."""

    kept: dict[str, str] = field(default_factory=dict, repr=False)
    granted: dict[str, Keys] = field(default_factory=dict, repr=False)  # by the folder that they open

    def keep(self, before: str, secret: str, after: str = "") -> str:
        """The shown text. Different secrets in the same place get numbered stand-ins, so locations stay distinct."""
        if _HIDDEN.fullmatch(secret):
            return before + secret + after
        with _keeping:
            names = (f"{before}***{number if number > 1 else ''}{after}" for number in range(1, len(self.kept) + 2))
            shown = next(name for name in names if self.kept.get(name, secret) == secret)
            self.kept[shown] = secret
        return shown

    def user_of(self, url: str) -> str | None:
        """The user and the password, as they were written."""
        return self.kept.get("/".join(url.partition("?")[0].split("/")[:3]))

    def query_of(self, url: str) -> str | None:
        return self.kept.get(url) if "?" in url else None

    def keys_for(self, url: str) -> Keys | None:
        return self.granted.get(max(self._granted_above(url), key=len, default=""))

    def revoke(self, url: str) -> None:
        """Any keys that open it. They expire, and so must not outlast the job that they were given for."""
        for folder in self._granted_above(url):
            self.granted.pop(folder, None)

    def _granted_above(self, url: str) -> list[str]:
        return [folder for folder in list(self.granted) if f"{url}/".startswith(f"{folder}/")]

    def knows(self, url: str) -> bool:
        return bool(self.user_of(url) or self.query_of(url))


_keeping = threading.Lock()
vault = ContextVar("vault", default=Vault())  # noqa: B039 (this process's own, which all its threads share)


@contextmanager
def using(own: Vault) -> Iterator[None]:
    """A task uses its job's secrets, and leaves none on the worker."""
    token = vault.set(own)
    try:
        yield
    finally:
        vault.reset(token)


def with_secrets(function: Callable[..., T], *arguments: Any) -> Callable[..., T]:
    """A call that takes this process's secrets with it to another."""
    return partial(_called, vault.get(), function, *arguments)


def _called(own: Vault, function: Callable[..., T], *arguments: Any) -> T:
    with using(own):
        return function(*arguments)


def parted(location: str) -> str:
    """The shown form. The secrets of a URL are kept for its store's client. No client takes a connection string."""
    if re.match(r"[A-Za-z][\w+.-]*://", location):
        location = _without_secrets(location, vault.get())
    elif is_mistyped_url(location):
        return HIDDEN
    if not _CONNECTION_STRING.search(location):
        return location
    secret = _IN_A_CONNECTION_STRING.search(location)
    return redact(location[: secret.end(1)] + "***" if secret else location)


def is_mistyped_url(text: str) -> bool:
    """Say whether the text seems to hold a secret, though it is no URL and no path that begins with what exists."""
    if re.match(r"[A-Za-z][\w+.-]*://", text) or _LIKE_A_PATH.match(text) or not _SIGNS_OF_A_SECRET.search(text):
        return False
    first = re.split(r"[/\\]", text)[0]
    return not (os.path.lexists(first) or glob.glob(first))


def fingerprint(text: str) -> str:
    """Return a few digits that change with the text, and are slow to make, so that trying guesses is costly."""
    encoded = text.encode(errors="backslashreplace")
    return hashlib.pbkdf2_hmac("sha256", encoded, b"nhpp-dask", HASHING_ROUNDS).hex()[:8]


def may_hold_secret(text: str) -> bool:
    """Say whether a text that could not be parsed is better not shown."""
    return bool(_SIGNS_OF_A_SECRET.search(text) or is_secret_key(text) or "://" in text)


def hidden_value(column: str, value: str) -> str:
    """Return a value that a column is compared with, or if it holds a password, a stand-in for it."""
    if not value or _KEPT_VALUE.fullmatch(value) or not (_SECRET_COLUMN.search(column) or _holds_password(value)):
        return value
    stand_in = HIDDEN + fingerprint(value)
    vault.get().kept[stand_in] = value
    return stand_in


def _holds_password(value: str) -> bool:
    """Say whether it has a password, a key or a signature. A web page's ordinary query is none."""
    if _IN_A_CONNECTION_STRING.search(value) or _SIGNED.search(value) or _ORACLE.search(value):
        return True
    if "://" not in value:
        return bool(re.search(r"\w:\S.*@", value))
    without_query = re.sub(r"\?[^@]*$", "", value)
    return redact(without_query) != without_query


def whole_value(shown: str) -> str | None:
    """Undo `hidden_value`. Returns None for a stand-in that another process made."""
    return vault.get().kept.get(shown) if _KEPT_VALUE.fullmatch(shown) else shown


def redact(text: str) -> str:
    """For what other programs say: `text` without the secrets of any URLs or connection strings in it."""
    text = _URL.sub(lambda match: _without_secrets(match[0], Vault()), text)
    text = _WORD.sub(_without_mistyped_url, _ORACLE.sub(r"\1***@", text))
    return _IN_A_CONNECTION_STRING.sub(r"\1***", text)


def is_secret_key(name: str) -> bool:
    """Whether a setting of this name in a URL or a connection string holds a secret."""
    return bool(re.search(_KEYS, name, re.IGNORECASE))


def _without_mistyped_url(word: re.Match[str]) -> str:
    has_password = re.search(r":.*@", word[0]) and "://" not in word[0] and "***@" not in word[0]
    return HIDDEN if has_password and is_mistyped_url(word[0]) else word[0]


def _without_secrets(url: str, keeper: Vault) -> str:
    scheme, _, rest = url.partition("://")
    shown = f"{scheme}://"
    at = _end_of_database_user(rest) if scheme.lower().startswith("postgres") else _end_of_user(rest)
    if at >= 0 and (scheme not in _AZURE or ":" in rest[:at]):
        host = re.split("[/?]", rest[at + 1 :])[0]
        shown = keeper.keep(shown, rest[:at], f"@{host}")
        rest = rest[at + 1 + len(host) :]
    elif _lacks_its_at_sign(scheme, rest):
        return shown + HIDDEN
    path, _, query = rest.partition("?")
    in_glob = not scheme.startswith(("http", "postgres")) and "/" in query.partition("=")[0]
    is_query = "=" in query and not in_glob and not _VERSION.fullmatch(query)
    is_query |= bool(query) and not query.startswith(HIDDEN) and scheme.lower().startswith("postgres")
    return keeper.keep(f"{shown}{path}?", query) if is_query else shown + rest


def _lacks_its_at_sign(scheme: str, rest: str) -> bool:
    """Say whether what stands in the place of a server's port is no number, and so may be a password."""
    hosts = re.split("[/?]", rest)[0].split(",")
    is_server = re.match(r"(?i)postgres|mysql|mssql|oracle|https?$|s?ftp", scheme)
    return bool(is_server) and not all(_HOST.fullmatch(host.rstrip(".:;)")) for host in hosts)


def _end_of_user(rest: str) -> int:
    """The place of the @ before the host, or −1. A password may itself hold @, / and ?."""
    signs = [place for place, character in enumerate(rest) if character == "@"]
    for at in (-1, *signs):
        following = re.split("[/?]", rest[at + 1 :])[0]
        within_password = ":" in rest[: at + 1] and not re.search(r"\w\.\w|:\d+$|^localhost$", following)
        if "@" not in following and _HOST.fullmatch(following) and not within_password:
            return at
    return signs[-1] if signs else -1


def _end_of_database_user(rest: str) -> int:
    """A database's name holds no @, so the last one before libpq's parameters ends the password."""
    query = _LIBPQ_QUERY.search(rest)
    at = rest.rfind("@", 0, query.start() if query else None)
    is_host = _HOST.fullmatch(re.split("[/?,]", rest[at + 1 :])[0])
    return at if is_host else rest.rfind("@")
