"""The state of EM on disk, so that a killed driver's command carries on when it is run again."""

import hashlib
import io
import json
import re
import time
import zipfile
from contextlib import suppress

import numpy as np

from nhpp_dask import __version__, storage
from nhpp_dask.engine.executor import tuning
from nhpp_dask.model.block import Block
from nhpp_dask.model.em import Fit
from nhpp_dask.model.likelihoods.likelihood import Parameters, Statistics
from nhpp_dask.progress import log
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.runs.formats import VERSIONS

_FILE_NAME = re.compile(r"[0-9a-f]{24}\.npz")


def _digest_block(block: Block, _: None) -> bytes:
    probe = np.cos(np.arange(block.sums.shape[1]) ** 2.0)
    parts = (block.sums @ probe, (block.exposures @ probe)[block.exposure_row])
    return hashlib.sha256(np.concatenate(parts).astype(np.float32).tobytes()).digest()


class Checkpoints:
    """A file for each batch of fits, named by a digest of the data, the settings and all the starts so far.

    A file left by other data or settings is therefore never picked up. Runs that end within the saving interval
    write nothing.
    """

    def __init__(self, folder: str, data: Reduced, settings: str) -> None:
        self.folder, self.data = folder, data
        self.present = set[str]()
        with storage.optional("No earlier checkpoint could be looked for"):
            self.present = set(storage.children(folder))
        self.chain = hashlib.sha256(f"{__version__} {settings}".encode())
        self.data_digest: bytes | None = None
        self.saved_at = time.monotonic()
        self.interval = float(tuning("checkpoint-seconds"))
        self.written = self.resumed = False

    @staticmethod
    def beside(out: str) -> str:
        parent, _, name = out.replace("\\", "/").rpartition("/")
        return f"{parent}/.{name}.checkpoint"

    def resume(self, fits: list[Fit]) -> list[Fit]:
        for fit in fits:
            self.chain.update(fit.parameters.coefficients.astype(np.float32).tobytes())
            self.chain.update(f"{fit.multistart} {fit.subset} {fit.smooth:.3g} {type(fit.parameters)}".encode())
        if self.present and self._name() in self.present:
            damage = suppress(ValueError, KeyError, EOFError, zipfile.BadZipFile)  # which costs only time
            with storage.optional("The checkpoint could not be read, so the fit starts afresh"), damage:
                fits = decode(storage.read_bytes(f"{self.folder}/{self._name()}"), type(fits[0].parameters))
                log.info("carrying on from a checkpoint at round %d", max(len(fit.history) for fit in fits))
                self.resumed = True
        return fits

    def save(self, fits: list[Fit]) -> None:
        finished = self.written and np.isfinite(self.interval) and all(fit.done for fit in fits)
        if finished or time.monotonic() - self.saved_at >= self.interval:
            location, began, interval = f"{self.folder}/{self._name()}", time.monotonic(), self.interval
            self.interval = np.inf
            with storage.optional("No checkpoint could be written, and the run goes on without"):
                storage.write_bytes(location, encode(fits))
                # A large state is saved less often, so that saving takes 5% of the time at most.
                self.written, self.interval = True, interval and max(interval, 20 * (time.monotonic() - began))
            self.saved_at = time.monotonic()

    def discard(self) -> None:
        """Delete the checkpoints, and their folder unless something else was put there."""
        if self.present or self.written:
            with storage.optional(f"{self.folder} is no longer needed, and could not be cleared away"):
                present = storage.children(self.folder)
                ours = [name for name in present if _FILE_NAME.fullmatch(name) or storage.is_litter(name)]
                storage.remove_files(self.folder, ours)
                storage.remove_if_empty(self.folder)

    def _name(self) -> str:
        if self.data_digest is None:
            self.data_digest = b"".join(self.data.blocks.map(_digest_block, None))
        return hashlib.sha256(self.chain.digest() + self.data_digest).hexdigest()[:24] + ".npz"


def encode(fits: list[Fit]) -> bytes:
    described, arrays = [], []
    for fit in fits:
        now, trial = fit.parameters, fit.trial
        held = [now.coefficients, now.weights, fit.volumes, now.packed()]
        held += [np.column_stack(list(vars(statistics).values())) for statistics in fit.trail]
        held += [trial.coefficients, trial.weights, trial.packed()] if trial else []
        scalars = {name: v for name, v in vars(fit).items() if name not in ("parameters", "volumes", "trail", "trial")}
        described.append({"fields": scalars, "trail": len(fit.trail), "shapes": [array.shape for array in held]})
        arrays += [array.ravel() for array in held]
    header = json.dumps({"format_version": VERSIONS["checkpoint"], "fits": described}).encode()
    sink = io.BytesIO()
    np.savez(sink, header=np.frombuffer(header, np.uint8), numbers=np.concatenate(arrays))
    return sink.getvalue()


def decode(content: bytes, kind: type[Parameters] = Parameters) -> list[Fit]:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        header, numbers = json.loads(archive["header"].tobytes()), archive["numbers"]
    if header["format_version"] != VERSIONS["checkpoint"]:
        raise ValueError("another format version")
    fits = []
    for item in header["fits"]:
        held = []
        for shape in item["shapes"]:
            size = int(np.prod(shape))
            held.append(numbers[:size].reshape(shape).copy())
            numbers = numbers[size:]
        (coefficients, weights, volumes, packed), scalars, after = held[:4], item["fields"], 4 + item["trail"]
        fit = Fit(kind.unpacked(coefficients, weights, packed), volumes=volumes, **scalars)
        for table in held[4:after]:
            sums, exposure = np.split(table[:, :-2], [-coefficients.shape[1]], axis=1)
            fit.trail.append(Statistics(sums, exposure, table[:, -2], table[:, -1]))
        fit.trial = kind.unpacked(*held[after:]) if held[after:] else None
        fits.append(fit)
    return fits
