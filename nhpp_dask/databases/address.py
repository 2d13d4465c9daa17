"""A database's URL. Outside this module it is only ever in its shown form, without the secrets."""

import os
import re
from urllib.parse import quote, unquote

from nhpp_dask import secrets
from nhpp_dask.errors import InputError
from nhpp_dask.settings.databases import file_of


def checked_file(url: str, writing: bool) -> str:
    """Both SQLite and DuckDB would otherwise create an empty database at a mistyped path."""
    path = file_of(url)
    if os.path.isfile(path) or (writing and os.path.isdir(os.path.dirname(path))):
        return path
    missing = f"folder {os.path.dirname(path)}" if writing else f"database at {path}"
    raise InputError(
        f"There is no {missing}. Check the path. Three slashes after the colon begin a relative path, and four an "
        "absolute one."
    )


def refuse_if_open_here(path: str) -> None:
    """File locks do not tell two connections of one process apart, so the other would overwrite what is written."""
    import psutil

    for file in psutil.Process().open_files():
        if file.path == os.path.realpath(path) and getattr(file, "mode", "w") != "r":
            raise InputError(f"This Python process has {path} open for writing. Close that connection first.")


def whole_url(url: str) -> str:
    """With the secrets back in, and encoded, since people paste passwords that hold @, / or %."""
    vault = secrets.vault.get()
    user, query = vault.user_of(url), vault.query_of(url)
    if ("://***" in url and not user) or ("?***" in url and not query):
        raise InputError(f"{url} has *** where a secret was hidden. Give the whole URL.")
    whole = url
    if query:
        whole = f"{url.partition('?')[0]}?{'&'.join(_encoded(pair, '=') for pair in query.split('&'))}"
    if user:
        whole = f"{url.partition('://')[0]}://{_encoded(user, ':')}@{whole.partition('@')[2]}"
    return whole


def without_passwords(text: str, url: str) -> str:
    """For what a driver says, which may quote any part of what it was given."""
    vault = secrets.vault.get()
    pairs = (pair.partition("=") for pair in (vault.query_of(url) or "").split("&"))
    passwords = [value for key, _, value in pairs if secrets.is_secret_key(key)]
    passwords.append((vault.user_of(url) or "").partition(":")[2])
    spellings = {spelt for word in passwords for spelt in (word, unquote(word), quote(unquote(word), safe=""))}
    for spelt in sorted(filter(None, spellings), key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(spelt)}(?!\w)", "***", text)
    return secrets.redact(text)


def _encoded(pair: str, separator: str) -> str:
    return separator.join(
        quote(unquote(part, errors="surrogateescape").encode(errors="surrogateescape"), safe="")
        for part in pair.split(separator, 1)
    )
