import os
import time
from pathlib import Path

import pytest

from nhpp_dask.nightly import stamps
from tests.helpers import summary, table
from tests.nightly.nights import NIGHTLY, date, day_of_events, published, stores


@pytest.mark.parametrize("large", [False, True])
def test_a_new_owner_causes_no_reading_and_a_rewrite_does(cli, monkeypatch, large):
    def files_read():
        cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(7)} --out out")
        time.sleep(0.02)  # a ctime moves in steps
        return summary(published())["nightly"]["state"]["files_read"]

    for name, size in {"BLOCKS": 2, "BLOCK_BYTES": 64, "TAIL_BYTES": 64, "WHOLE_BYTES": 192}.items() if large else ():
        monkeypatch.setattr(stamps, name, size)
    Path("events").mkdir()
    for day in range(7):
        day_of_events(day, stores(0, 4)).to_csv(f"events/{day}.csv", index=False)
    assert files_read() == 7
    for _ in range(2):
        for path in Path("events").iterdir():
            os.chown(path, -1, path.stat().st_gid)
        assert files_read() == 0

    path, events = Path("events/3.csv"), table(published()).set_index("store").events
    before = path.stat()
    path.write_text(path.read_text().replace("k0-5,", "k0-6,", 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert files_read() == 1
    assert table(published()).set_index("store").events["k0-6"] == events["k0-6"] + 1
