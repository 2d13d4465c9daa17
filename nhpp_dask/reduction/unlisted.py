"""What the sources that have no listing of files share."""

from typing import Any

from nhpp_dask.events.plan import Plan
from nhpp_dask.notices import Notice


class Unlisted:
    """No file is passed over, and no table has a snapshot."""

    def notices(self, plan: Plan) -> list[Notice]:
        return []

    @property
    def record(self) -> dict[str, Any]:
        return {"uncommitted": 0, "snapshots": []}
