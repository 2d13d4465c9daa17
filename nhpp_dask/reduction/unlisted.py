"""What the sources that have no listing of files share."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

from nhpp_dask.events.plan import Plan
from nhpp_dask.notices import Notice


class Unlisted:
    """No file is passed over, and no lake's table has a snapshot."""

    def in_snapshot(self) -> AbstractContextManager[Self]:
        return nullcontext(self)

    def notices(self, plan: Plan) -> list[Notice]:
        return []

    @property
    def record(self) -> dict[str, Any]:
        return {}
