"""Web servers. Paths are shown URLs throughout, and only the request itself has the password and the query."""

from typing import Any
from urllib.parse import quote, unquote

from fsspec.implementations.http import HTTPFileSystem

from nhpp_dask.secrets import Vault


class Web(HTTPFileSystem):
    def __init__(self, kept: dict[str, str], **options: Any) -> None:
        super().__init__(**options)
        self.vault = Vault(kept)

    def encode_url(self, url: str) -> Any:
        whole = url
        if query := self.vault.query_of(url):
            whole = f"{url.partition('?')[0]}?{query}"
        if user := self.vault.user_of(url):
            name_and_password = ":".join(quote(unquote(part), safe="") for part in user.split(":", 1))
            whole = f"{url.partition('://')[0]}://{name_and_password}@{whole.partition('@')[2]}"
        return super().encode_url(whole)
