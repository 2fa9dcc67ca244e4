"""Running a job to its end, with a progress bar and with checkpoints at intervals."""

import time
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from jaxssm._compilation.notice import is_interactive
from jaxssm._numerics.platform import check_memory

from .checkpoint import Checkpoint
from .executor import Chunks, Job, Options, result_shape

_SECONDS_BEFORE_BAR, _SECONDS_BETWEEN_SAVES = 3.0, 5.0


def run_job(job: Job, options: Options) -> PyTree:
    """Run every member, and return the results as one tree with a leading axis on every array."""
    shape = result_shape(job)
    sizes = [x.size for x in shape.shapes()]
    request = f"Keeping {job.size:,} results"
    check_memory(3.0 * job.size * sum(sizes), np.zeros(0), request, "Run them in parts.")
    path, due = options.checkpoint, time.monotonic()
    checkpoint = None if path is None else Checkpoint(Path(path), job, options)
    chunks = Chunks(job, options, None if checkpoint is None else checkpoint.resume())
    try:
        with progress_bar(chunks.finished().size, job.size, options.progress, "fit") as bar:
            for count in chunks.run():
                bar.update(count)
                if checkpoint is not None and (began := time.monotonic()) >= due:
                    checkpoint.save(chunks.finished())
                    due = next_save(began)
    finally:
        chunks.stop(wait=False)
        if checkpoint is not None:
            # Saving before the wait too keeps the results if a second Ctrl-C cuts it short.
            checkpoint.save(chunks.finished())
            chunks.stop(wait=True)
            checkpoint.save(chunks.finished())
    return shape.filled(jax.device_put([x[: job.size] for x in chunks.finished().leaves]))


def next_save(began: float) -> float:
    """When to save again after a save that `began` then, so as to spend a tenth of the time."""
    return began + max(_SECONDS_BETWEEN_SAVES, 10 * (time.monotonic() - began))


def progress_bar(done: int, total: int, wanted: bool | None, unit: str) -> tqdm:
    """A bar that shows at once if it is `wanted`, and by default on a long interactive run."""
    hidden = jax.process_index() > 0 or not (is_interactive() if wanted is None else wanted)
    done, delay = min(done, total), 0 if wanted else _SECONDS_BEFORE_BAR
    return tqdm(total=total, initial=done, unit=unit, disable=hidden, delay=delay, leave=False)
