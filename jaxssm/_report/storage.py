"""Saving and loading. A file is a NumPy `.npz` archive with a JSON header, and holds no pickle."""

import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._core.arrays import is_traced
from .._core.interfaces import AbstractModel
from .encoding import Decoder, encode

FORMAT_VERSION = 1


def save(path: str | os.PathLike, result: Any) -> None:
    """Write a model, a fit, a study or any other result, with its names and dates.

    The file is replaced in one step, so a crash leaves the old one whole.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ssm.save(f"{folder}/model.npz", ssm.LocalLevel(2.0, 3.0))
    ...     print(ssm.load(f"{folder}/model.npz").noise_var)
    3.0
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` is the first argument of `save`, but is a {type(path).__name__}.")
    if is_traced(result):
        raise TypeError("`save` needs values, so call it outside `jit`.")
    write(Path(path), "result", result)


def load(path: str | os.PathLike, like: Any = None) -> Any:
    """Read what `save` wrote.

    Args:
        path: the file.
        like: a model of the kind that was saved, with any values. It is needed for a class of
            your own, since a file carries no code. A file with another kind of model is refused.
    """
    kind, result = read(Path(path), like)
    if kind != "result":
        raise ValueError(
            f"{path} is a checkpoint. Pass it as `checkpoint=` to the call that made it."
        )
    expected, found = _model_in(like), _model_in(result)
    if expected is not None and found is not None and expected.title() != found.title():
        raise ValueError(f"{path} holds a {found.title()}, but `like` is a {expected.title()}.")
    return result


def _model_in(result: Any) -> AbstractModel | None:
    places = (result, getattr(result, "model", None), getattr(result, "estimates", None))
    return next((place for place in places if isinstance(place, AbstractModel)), None)


def write(path: Path, kind: str, content: Any) -> None:
    """Write beside `path`, flush to the disk, and only then take its place."""
    arrays: list[np.ndarray] = []
    header = {
        "format": "jaxssm",
        "version": FORMAT_VERSION,
        "kind": kind,
        "content": encode(content, arrays),
    }
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder of {path} does not exist.")
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            np.savez(file, *arrays, header=np.frombuffer(json.dumps(header).encode(), np.uint8))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path, like: Any = None) -> tuple[str, Any]:
    """The kind of a file, and its content."""
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["header"].tobytes())
            version, kind, content = header["version"], header["kind"], header["content"]
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, ValueError) as error:
            raise ValueError(f"{path} is truncated, damaged, or not a jaxssm file.") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this jaxssm reads only up to "
            f"{FORMAT_VERSION}. Upgrade jaxssm."
        )
    return kind, Decoder(arrays, like)(content)
