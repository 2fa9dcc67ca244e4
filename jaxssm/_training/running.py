"""Running the steps of training in chunks, with a progress bar and with checkpoints."""

import contextlib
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
from jaxssm._numerics.platform import Effort

from .loss import Loss
from .steps import State, take_steps

_MOST_AT_ONCE = 1024
# Several processes must agree on every chunk, so they cannot size it by their own timings.
_AT_ONCE_IN_PROCESSES = 16
# No hash can see a learning rate, so a checkpoint also records the effect of this many first steps.
_OPENING_STEPS = 3


class _Run(NamedTuple):
    """The state after some steps, and their losses."""

    state: State
    losses: tuple[np.ndarray, ...]

    @property
    def steps(self) -> int:
        return sum(map(len, self.losses))


def run_steps(
    loss: Loss, optimizer: optax.GradientTransformation, start: State, steps: int, how: Options
) -> tuple[State, Float[Array, " steps"]]:
    """The state after all the steps, and their losses. Nothing may be traced."""
    mesh = flat_mesh(how.mesh)
    shared = on_devices(loss, mesh, PartitionSpec())

    def advanced(run: _Run, count: int) -> _Run:
        numbers = (run.state, np.asarray(run.steps, np.int32), np.asarray(count, np.int32))
        given = (*on_devices(numbers, mesh, PartitionSpec()), _MOST_AT_ONCE, mesh)
        with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
            found = take_steps(shared, optimizer, *given, effort=Effort.FULL)
        state, losses = found if mesh is None else jax.tree.map(_local_copy, found)
        return _Run(state, (*run.losses, np.asarray(losses)[:count]))

    # Compiling comes first, so that the bar does not take it for the time of a step.
    run, file = advanced(_Run(start, ()), 0), None
    if how.checkpoint is not None:
        opening = advanced(run, _OPENING_STEPS)
        file = _Checkpoint(Path(how.checkpoint), fingerprint(loss), start, opening)
        run = file.resume(steps) or run
    adapts = mesh is None or jax.process_count() == 1
    count, due = 1 if adapts else _AT_ONCE_IN_PROCESSES, time.monotonic()
    try:
        with progress_bar(run.steps, steps, how.progress, "step") as bar:
            while (count := min(count, steps - run.steps)) > 0:
                began = time.monotonic()
                run = advanced(run, count)
                bar.set_postfix(loss=f"{run.losses[-1].mean():.5g}", refresh=False)
                bar.update(count)
                if adapts:
                    growth = min(CHUNK_SECONDS / max(time.monotonic() - began, 1e-6), 8)
                    count = min(max(int(growth * count), 1), _MOST_AT_ONCE)
                if file is not None and (began := time.monotonic()) >= due:
                    file.save(run)
                    due = next_save(began)
    finally:
        if file is not None:
            file.save(run)
    return run.state, jax.device_put(np.concatenate(run.losses))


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
            content = {"state": jax.tree.leaves(run.state), "losses": np.concatenate(run.losses)}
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
                    return _Run(jax.device_put(structure.unflatten(state)), (rest["losses"],))
                raise ValueError(
                    f"{self.path} was made with another optimiser, prior or model. {ADVICE}"
                )
        raise ValueError(f"{self.path} is not a checkpoint of these settings. {ADVICE}")
