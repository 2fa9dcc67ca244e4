"""The file that holds the results of a job so far, from which the same call resumes."""

import functools
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxssm._compilation.executable import Outline
from jaxssm._compilation.fingerprint import is_own
from jaxssm._io.encoding import fingerprint
from jaxssm._io.save import read, write
from jaxssm._numerics.faults import FitWarning, warn

from .executor import Chunks, Job, Options, Part

_ADVICE = "Give another path, or delete it to start again."
_MARK = "before the pilot: "
# An older file's first member must agree to within this, which allows for a method's own error.
_ROUGHLY = 0.01


class Checkpoint:
    """A file with the results of the first members of a job.

    Attributes:
        settings: a hash of the job's inputs, which must equal the one in the file.
        size: how many members the file holds.
    """

    def __init__(self, path: Path, job: Job, options: Options) -> None:
        self.path, self.job, self.options = path, job, options
        # The last digits of a pilot fit depend on the machine and on the version of jaxssm.
        mark, given = ("", job.shared) if job.before_pilot is None else (_MARK, job.before_pilot)
        self.settings = mark + fingerprint((given, job.items))
        self.size = 0

    def save(self, results: Part) -> None:
        """Write the results, if they are more than the file holds."""
        if jax.process_index() == 0 and results.size > self.size:
            write(self.path, "checkpoint", {"settings": self.settings, "results": results.leaves})
            self.size = results.size

    def resume(self) -> Part | None:
        """The saved results, or `None` if there are none. Raise if another job wrote them.

        The hash cannot see the code of a user's model or estimator. So the first member is computed
        again, and must agree with the saved one. If all the code is jaxssm's, only their shapes
        must, since a later version may end a difficult search at another point.
        """
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {self.path} does not exist.")
        saved, hashed_pilot = self._read() if self.path.exists() else ([], False)
        self.size = len(saved[0]) if saved else 0
        if jax.process_count() > 1:
            done = np.array(self.size)
            multihost_utils.assert_equal(done, "Every process must see the same checkpoint.")
        if self.size == 0:
            return None
        again = self._first_member()
        same = _same_kind if is_own(Outline.of(self.job.shared)[0].with_slots()) else _same_results
        same = functools.partial(_same_results, tolerance=_ROUGHLY) if hashed_pilot else same
        if len(saved) != len(again) or not all(map(same, (x[:1] for x in saved), again)):
            raise ValueError(
                f"{self.path} was made by a model or estimator that gave other results. {_ADVICE}"
            )
        if hashed_pilot:
            reused = self.job.items is None  # Other members of a batch may have other data.
            outcome = "its results are kept" if reused else "the fits are made again to be sure"
            warn(
                f"{self.path} is from an earlier version, and its settings cannot be compared. Its "
                f"first member agrees with this call's, so {outcome}.",
                FitWarning,
            )
            if not reused:
                return None
        leaves = [old.astype(new.dtype, copy=False) for old, new in zip(saved, again, strict=True)]
        return Part(self.size, leaves)

    def _read(self) -> tuple[list[np.ndarray], bool]:
        """The results, and whether their hash may be of a pilot fit, as it was in older files."""
        match read(self.path):
            case "checkpoint", {"settings": str(settings), "results": list(results)}:
                hashed_pilot = self.settings.startswith(_MARK) and not settings.startswith(_MARK)
                if settings == self.settings or hashed_pilot:
                    columns = all(isinstance(x, np.ndarray) and x.ndim > 0 for x in results)
                    if not columns or len({len(x) for x in results}) > 1:
                        raise ValueError(f"The checkpoint {self.path} is damaged. {_ADVICE}")
                    return results, hashed_pilot
        raise ValueError(f"{self.path} is not a checkpoint of these settings. {_ADVICE}")

    def _first_member(self) -> list[np.ndarray]:
        chunks = Chunks(self.job._replace(size=1), self.options)
        try:
            next(chunks.run())
        finally:
            chunks.stop(wait=False)
        return chunks.finished().leaves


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
