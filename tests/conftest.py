import contextlib
import os
from dataclasses import dataclass

# Before NumPy loads: the tests run side by side, and no client may look for a cloud's metadata service.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_DEFAULT_REGION="us-east-1")
os.environ.update(AWS_ACCESS_KEY_ID="testing-key-id", AWS_SECRET_ACCESS_KEY="testing-secret-key")
os.environ.update(AWS_ENDPOINT_URL="http://127.0.0.1:9")
for inherited in ("DASK_SCHEDULER_ADDRESS", "AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
    os.environ.pop(inherited, None)

import hypothesis  # noqa: E402
import pytest  # noqa: E402

hypothesis.settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


@dataclass
class Result:
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def in_scratch_folder(monkeypatch, tmp_path):
    """So that no test leaves a file in the checkout."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs a command in this process, without a cluster. It must exit with `code`."""
    from nhpp_dask import cli as command_line
    from nhpp_dask.engine.executor import Executor

    monkeypatch.setattr(command_line, "own_cluster", lambda *_: contextlib.nullcontext(Executor()))
    monkeypatch.setattr(command_line, "head_start", contextlib.nullcontext)

    def run(line, *more, code=0):
        capsys.readouterr()
        result = Result(command_line.main([*line.split(), *map(str, more)]), *capsys.readouterr())
        assert result.code == code, result.err
        assert "Traceback" not in result.err
        return result

    return run


@pytest.fixture(scope="session")
def retail(tmp_path_factory):
    """60 simulated stores of 3 kinds: events/ with 10 daily files, and labels.csv."""
    from nhpp_dask.simulate import Chain
    from tests.helpers import write_chain

    folder = tmp_path_factory.mktemp("retail")
    write_chain(folder, Chain(60, 800, kinds=3), days=10)
    return folder


@pytest.fixture(scope="session")
def cluster():
    """`dask scheduler` and one `dask worker`."""
    from tests.processes import Cluster

    with Cluster() as running:
        running.add_workers(1)
        yield running
