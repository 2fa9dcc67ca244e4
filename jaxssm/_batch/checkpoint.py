"""The file that holds the results of a job so far, from which the same call resumes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxssm._compilation.executable import Outline
from jaxssm._compilation.fingerprint import is_own, own_source
from jaxssm._io.encoding import fingerprint
from jaxssm._io.save import read, write
from jaxssm._numerics.faults import FitWarning, warn

from .executor import Chunks, Job, Options, Part

ADVICE = "Give another path, or delete it to start again."
# Where only the first member can show the settings, it must agree to within this, which allows for
# a method's own error.
_ROUGHLY = 0.01


class _Saved(NamedTuple):
    """What a file holds. `source` is a hash of the jaxssm that wrote it, which old files lack."""

    settings: str
    source: str | None
    results: list[np.ndarray]


class Checkpoint:
    """A file with the results of the first members of a job.

    Attributes:
        settings: a hash of the job's inputs, which must equal the one in the file.
        size: how many members the file holds.
    """

    def __init__(self, path: Path, job: Job, options: Options) -> None:
        self.path, self.job, self.options = path, job, options
        # The last digits of a pilot fit depend on the machine and on the version of jaxssm.
        self.settings = fingerprint((job.before_pilot or job.shared, job.items))
        self.size = 0

    def save(self, results: Part) -> None:
        """Write the results, if they are more than the file holds."""
        if jax.process_index() == 0 and results.size > self.size:
            saved = _Saved(self.settings, str(own_source()), results.leaves)
            write(self.path, "checkpoint", saved._asdict())
            self.size = results.size

    def resume(self) -> Part | None:
        """The saved results, or `None` if there are none. Raise if another job wrote them."""
        check_folder(self.path)
        saved = self._read() if self.path.exists() else None
        self.size = len(saved.results[0]) if saved and saved.results else 0
        check_processes_agree(self.size)
        if saved is None or self.size == 0:
            return None
        again = self._first_member()
        if not self._may_be_kept(saved, again):
            self.size = 0
            return None
        pairs = zip(saved.results, again, strict=True)
        return Part(self.size, [old.astype(new.dtype, copy=False) for old, new in pairs])

    def _may_be_kept(self, saved: _Saved, again: list[np.ndarray]) -> bool:
        """Judge a file by its first member, computed `again`, since a hash cannot see any code."""

        def agrees(same: Callable[..., bool], *options: float) -> bool:
            pairs = zip(saved.results, again, strict=False)
            return len(saved.results) == len(again) and all(
                same(x[:1], y, *options) for x, y in pairs
            )

        if (matches := saved.settings == self.settings) and agrees(_same_results):
            return True
        # A later version may end a difficult search at another point.
        upgraded = saved.source != str(own_source())
        upgraded &= is_own(Outline.of(self.job.shared)[0].with_slots())
        if not matches and agrees(_same_results, _ROUGHLY):
            doubt = "its settings cannot be compared, but its first member agrees with this call's"
            kept = self.job.items is None  # The other members of a batch might have other data.
        elif matches and upgraded and agrees(_same_kind):
            doubt, kept = "this version gives another result for its first member", True
        else:
            raise ValueError(
                f"{self.path} was made by a model or estimator that gave other results. {ADVICE}"
            )
        outcome = "Its results are kept. Delete it to make them" if kept else "The fits are made"
        warn(
            f"Another version of jaxssm wrote {self.path}, and {doubt}. {outcome} again.",
            FitWarning,
        )
        return kept

    def _read(self) -> _Saved:
        match read(self.path):
            case "checkpoint", {"settings": str(settings), "results": list(results), **rest}:
                saved = _Saved(settings, rest.get("source"), results)
                # A file without a source has hashed the results of any pilot fit.
                hashed_pilot = saved.source is None and self.job.before_pilot is not None
                if settings == self.settings or hashed_pilot:
                    columns = all(isinstance(x, np.ndarray) and x.ndim > 0 for x in results)
                    if not columns or len({len(x) for x in results}) > 1:
                        raise ValueError(f"The checkpoint {self.path} is damaged. {ADVICE}")
                    return saved
        raise ValueError(f"{self.path} is not a checkpoint of these settings. {ADVICE}")

    def _first_member(self) -> list[np.ndarray]:
        chunks = Chunks(self.job._replace(size=1), self.options)
        try:
            next(chunks.run())
        finally:
            chunks.stop(wait=False)
        return chunks.finished().leaves


def check_folder(path: Path) -> None:
    """Raise before any work is done if a checkpoint could not be written here."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist.")


def check_processes_agree(done: int) -> None:
    """Raise unless every process has found this much work in its checkpoint."""
    if jax.process_count() > 1:
        multihost_utils.assert_equal(np.array(done), "Every process must see the same checkpoint.")


def _same_kind(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two results have one shape, and are both floats of one precision or else alike."""
    alike = old.dtype == new.dtype if new.dtype.kind == "f" else old.dtype.kind == new.dtype.kind
    return alike and old.shape == new.shape


def _same_results(old: np.ndarray, new: np.ndarray, tolerance: float = 0) -> bool:
    """Whether two results agree, to a `tolerance` or to what rounding does to an optimum."""
    if not _same_kind(old, new):
        return False
    # Rounding can also change a count of iterations, so only floats are compared.
    if new.dtype.kind != "f":
        return True
    tolerance = max(tolerance, float(np.finfo(old.dtype).eps) ** 0.25)
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    return bool(np.allclose(old, new, rtol=0, atol=tolerance * size, equal_nan=True))
