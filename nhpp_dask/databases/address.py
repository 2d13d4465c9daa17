"""A database's URL. Outside this module it is only ever in its shown form, without the secrets."""

import re
from urllib.parse import quote, unquote

from nhpp_dask import secrets
from nhpp_dask.errors import InputError


def whole_url(url: str) -> str:
    """With the secrets back in, and encoded, since people paste passwords that hold @, / or %."""
    vault = secrets.vault.get()
    user, query = vault.user_of(url), vault.query_of(url)
    if ("://***" in url and not user) or ("?***" in url and not query):
        raise InputError(f"{url} has *** where a secret may be. Give the whole URL, with an @ before its host.")
    whole = url
    if query:
        whole = f"{url.partition('?')[0]}?{'&'.join(_encoded(pair, '=') for pair in query.split('&'))}"
    if user:
        whole = f"{url.partition('://')[0]}://{_encoded(user, ':')}@{whole.partition('@')[2]}"
    return whole


def without_passwords(text: str, url: str) -> str:
    """For what a driver says, which may quote any part of what it was given."""
    vault = secrets.vault.get()
    pairs = [pair.partition("=") for pair in (vault.query_of(url) or "").split("&")]
    passwords = [value for key, _, value in pairs if secrets.is_secret_key(key)]
    passwords += [key for key, sign, _ in pairs if not sign]  # what follows an & within a password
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
