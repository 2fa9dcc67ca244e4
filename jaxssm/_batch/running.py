"""Seeing a job through: its progress bar, and the checkpoint from which it can resume."""

import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PyTree
from tqdm import tqdm

from .._core.platform import check_memory
from .._report.encoding import fingerprint
from .._report.storage import read, write
from .chunks import Job, assemble, result_shape, run_chunks

_SECONDS_BEFORE_BAR, _SECONDS_BETWEEN_SAVES = 3.0, 5.0


class Options(NamedTuple):
    """How to run a job. None of this changes its results."""

    mesh: Mesh | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike | None = None


def run_job(job: Job, options: Options) -> PyTree:
    """The results of every member."""
    shape = result_shape(job)
    sizes = [x.size for x in jax.tree.leaves(shape) if isinstance(x, jax.ShapeDtypeStruct)]
    check_memory(
        3.0 * job.size * sum(sizes),
        np.zeros(0),
        f"Keeping {job.size:,} results",
        "Run them in parts.",
    )
    checkpoint = (
        None if options.checkpoint is None else _Checkpoint(Path(options.checkpoint), job, options)
    )
    parts = [] if checkpoint is None else checkpoint.resume()
    done = sum(len(part[0]) for part in parts)

    def joined() -> list[np.ndarray]:
        parts[:] = [[np.concatenate(column) for column in zip(*parts, strict=True)]]
        return parts[0]

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = jax.process_index() > 0 or not (
        watched if options.progress is None else options.progress
    )
    delay = 0 if options.progress else _SECONDS_BEFORE_BAR
    saved, due = done, time.monotonic()
    try:
        with tqdm(
            total=job.size,
            initial=min(done, job.size),
            unit="fit",
            disable=hidden,
            delay=delay,
            leave=False,
        ) as bar:
            for part in run_chunks(job, done, options.mesh, options.chunk_size):
                parts.append(part)
                done += len(part[0])
                bar.update(len(part[0]))
                if checkpoint is not None and (began := time.monotonic()) >= due:
                    checkpoint.save(joined())
                    # However large the file grows, saving takes at most a tenth of the time.
                    pause = max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))
                    saved, due = done, began + pause
    finally:
        if checkpoint is not None and done > saved:
            checkpoint.save(joined())
    return assemble(shape, [column[: job.size] for column in joined()])


class _Checkpoint:
    """A file with the results of the first members of a job."""

    def __init__(self, path: Path, job: Job, options: Options) -> None:
        self.path, self.job, self.options = path, job, options
        self.settings = fingerprint((job.shared, job.items))

    def save(self, results: list[np.ndarray]) -> None:
        if jax.process_index() == 0:
            write(self.path, "checkpoint", {"settings": self.settings, "results": results})

    def resume(self) -> list[list[np.ndarray]]:
        """What was saved, if these settings and code with the same results made it."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {self.path} does not exist.")
        kind, content = read(self.path) if self.path.exists() else ("checkpoint", None)
        advice = "Give another path, or delete it to start again."
        if kind != "checkpoint" or (content is not None and content["settings"] != self.settings):
            raise ValueError(f"{self.path} is not a checkpoint of these settings. {advice}")
        if jax.process_count() > 1:
            done = np.array(0 if content is None else len(content["results"][0]))
            multihost_utils.assert_equal(done, "Every process must see the same checkpoint.")
        if content is None:
            return []
        saved = content["results"]
        again = next(
            run_chunks(self.job._replace(size=1), 0, self.options.mesh, self.options.chunk_size)
        )
        pairs = [(a[:1], b) for a, b in zip(saved, again, strict=False) if b.dtype.kind == "f"]
        if len(saved) != len(again) or not all(_alike(*pair) for pair in pairs):
            raise ValueError(
                f"{self.path} was made by a model or an estimator that gave other results. {advice}"
            )
        return [saved]


def _alike(old: np.ndarray, new: np.ndarray) -> bool:
    """Equal, up to what another machine's rounding does to an optimum."""
    if old.shape != new.shape or old.dtype != new.dtype:
        return False
    tolerance, size = np.finfo(old.dtype).eps ** 0.25, np.abs(old[np.isfinite(old)]).max(initial=0)
    return bool(np.allclose(old, new, rtol=0, atol=tolerance * size, equal_nan=True))
