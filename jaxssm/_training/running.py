"""Running the steps of training in chunks, with a progress bar and with checkpoints."""

import contextlib
import functools
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float

from jaxssm._batch.checkpoint import ADVICE, check_folder, check_processes_agree
from jaxssm._batch.chunk_program import flat_mesh, on_devices
from jaxssm._batch.executor import CHUNK_SECONDS, Options
from jaxssm._batch.progress import next_save, progress_bar
from jaxssm._io.encoding import fingerprint
from jaxssm._io.save import read, write
from jaxssm._numerics.arrays import is_key
from jaxssm._numerics.plan import on_cpu
from jaxssm._numerics.platform import Effort

from .loss import Loss
from .steps import State, take_steps

_MOST_AT_ONCE = 1024
# A step is long if its observations times its parameters exceed this, which takes about 20 ms.
_LONG_STEP = 2e7
# Several processes must agree on every chunk, so they cannot size it by their own timings.
_AT_ONCE_IN_PROCESSES = 16
# No hash can see a learning rate, so a checkpoint also records the effect of this many first steps.
_OPENING_STEPS = 3


class _Run(NamedTuple):
    """The state after some steps, and their losses."""

    state: State
    losses: np.ndarray

    @property
    def steps(self) -> int:
        return len(self.losses)


def run_steps(
    loss: Loss, optimizer: optax.GradientTransformation, start: State, steps: int, how: Options
) -> tuple[State, Float[Array, " steps"]]:
    """The state after all the steps, and their losses. Nothing may be traced."""
    mesh, whole = flat_mesh(how.mesh), PartitionSpec()
    shared = on_devices(loss, mesh, whole)
    room = 1 if _has_long_steps(loss) else _MOST_AT_ONCE

    def advanced(run: _Run, count: int) -> _Run:
        """The run after `count` more steps, or as many as there is room for."""
        count = min(count, room)
        traced = 1 if room == 1 else np.asarray(count, np.int32)
        given = on_devices((run.state, np.asarray(run.steps, np.int32), traced), mesh, whole)
        with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
            found = take_steps(shared, optimizer, *given, room, mesh, effort=Effort.FULL)
        state, new = found if mesh is None else jax.tree.map(_local_copy, found)
        return _Run(state, np.concatenate([run.losses, np.asarray(new)[:count]]))

    run, file = _Run(start, np.zeros(0, loss.size.dtype)), None
    if how.checkpoint is not None:
        opening = functools.reduce(advanced, [1] * _OPENING_STEPS, run)
        file = _Checkpoint(Path(how.checkpoint), fingerprint(loss), start, opening)
        run = file.resume(steps) or run
    adapts = mesh is None or jax.process_count() == 1
    count, due = 1 if adapts else _AT_ONCE_IN_PROCESSES, time.monotonic()
    try:
        # The first step comes before the bar, which would take compiling for the time of a step.
        run = advanced(run, 1) if run.steps < steps else run
        with progress_bar(run.steps, steps, how.progress, "step") as bar:
            while (done := run.steps) < steps:
                began = time.monotonic()
                run = advanced(run, min(count, steps - done))
                bar.set_postfix(loss=f"{run.losses[done:].mean():.5g}", refresh=False)
                bar.update(run.steps - done)
                if adapts:
                    growth = min(CHUNK_SECONDS / max(time.monotonic() - began, 1e-6), 8)
                    count = max(int(growth * (run.steps - done)), 1)
                if file is not None and (began := time.monotonic()) >= due:
                    file.save(run)
                    due = next_save(began)
    finally:
        if file is not None:
            file.save(run)
    return run.state, jax.device_put(run.losses)


def _has_long_steps(loss: Loss) -> bool:
    """Whether to compile one step without a loop, which XLA spreads better over a CPU's cores."""
    share = 1 if loss.batches is None else loss.batches.taken / loss.batches.parts
    return on_cpu() and share * float(loss.size) * loss.restore.layout.size > _LONG_STEP


def _local_copy(array: Any) -> Any:
    """An array that every device of a mesh holds, as one that belongs to none."""
    if is_key(array):
        bits = _local_copy(jax.random.key_data(array))
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))
    return jax.device_put(np.asarray(array.addressable_data(0)))


class _Checkpoint:
    """A file with the state of training, from which the same call resumes.

    Attributes:
        settings: a hash of the model, the data and the options.
        opening: the first change of each array of parameters, which shows another optimiser.
        saved: how many steps the file holds.
    """

    def __init__(self, path: Path, settings: str, start: State, opening: _Run) -> None:
        pairs = zip(*(jax.tree.leaves(x.free) for x in (opening.state, start)), strict=True)
        self.opening = np.array([np.linalg.norm(np.subtract(new, old)) for new, old in pairs])
        self.path, self.settings, self.start, self.saved = path, settings, start, 0

    def save(self, run: _Run) -> None:
        """Write the run, if it is longer than the one in the file."""
        if jax.process_index() == 0 and run.steps > self.saved:
            content = {"state": jax.tree.leaves(run.state), "losses": run.losses}
            write(self.path, "checkpoint", content | {"of": self.settings, "opening": self.opening})
            self.saved = run.steps

    def resume(self, steps: int) -> _Run | None:
        """The saved run, or `None` if there is none. Raise if another call wrote it."""
        check_folder(self.path)
        run = self._read() if self.path.exists() else None
        self.saved = 0 if run is None else run.steps
        check_processes_agree(self.saved)
        if self.saved > steps:
            raise ValueError(f"{self.path} is after {self.saved} steps, not {steps}. {ADVICE}")
        return run

    def _read(self) -> _Run:
        leaves, structure = jax.tree.flatten(self.start)
        match read(self.path):
            case "checkpoint", {"of": self.settings, "state": list(state), **rest}:
                same = [np.shape(x) for x in state] == [x.shape for x in leaves]
                tolerance = np.finfo(self.opening.dtype).eps ** 0.25
                slack = tolerance * (self.opening + tolerance * self.opening.max())
                if same and np.all(np.abs(rest["opening"] - self.opening) <= slack):
                    return _Run(jax.device_put(structure.unflatten(state)), rest["losses"])
                raise ValueError(
                    f"{self.path} was made with another optimiser, prior or model. {ADVICE}"
                )
        raise ValueError(f"{self.path} is not a checkpoint of these settings. {ADVICE}")
