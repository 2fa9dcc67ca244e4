"""Saving and loading. A file is a NumPy `.npz` archive with a JSON header, and holds no pickle."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxssm._core.model import AbstractModel

from .archive import check_regular, read_archive, write_archive
from .decoding import Decoder
from .encoding import Encoder
from .limits import RefusalError, check_nesting, check_sizes, too_deep
from .registry import Registry

FORMAT_VERSION = 4

_DAMAGED = "is truncated, damaged, or not a jaxssm file."


def save(path: str | os.PathLike, result: Any) -> None:
    """Write a model, a fit, a study or any other result to a file, with its names and dates.

    The file is a NumPy `.npz` archive without pickle. It is replaced in one step, so a crash leaves
    the old one whole, and it keeps its permissions. What `load` could not open is refused before
    anything is written.

    Args:
        path: the file, in a folder that exists. No suffix is added.
        result: a model, data, the result of any verb, or lists, tuples and dicts of them.

    Returns:
        `None`.

    Raises:
        TypeError: if `result` is traced, or holds an object that cannot be saved.
        ValueError: if it is past the limits in the manual, or `path` is a pipe or a device.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ssm.save(f"{folder}/model.npz", ssm.LocalLevel(2.0, 3.0))
        ...     print(ssm.load(f"{folder}/model.npz").noise_var)
        3.0
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` is the first argument of `save`, but is a {type(path).__name__}.")
    write(Path(path), "result", result)


def load(path: str | os.PathLike, like: Any = None) -> Any:
    """Read a file that `save` wrote, in this release or an earlier one.

    Args:
        path: the file.
        like: a model of the kind that was saved, with any values. A file carries no code, so it is
            needed for a class of your own, unless `jaxssm.extend.register_saved` has registered
            that class. A file with another kind of model is refused.

    Returns:
        What was saved, with its names and dates.

    Raises:
        ValueError: if the file is damaged, of a newer format, or past the limits in the manual.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ssm.save(f"{folder}/data.npz", ssm.Series({"sales": [3.0, 1.0]}))
        ...     ssm.load(f"{folder}/data.npz").labels.y
        ('sales',)
    """
    kind, result = read(Path(path), like)
    if kind != "result":
        raise ValueError(
            f"{path} is a checkpoint. Pass it as `checkpoint=` to the call that made it."
        )
    expected, found = _model_in(like), _model_in(result)
    if expected is not None and found is not None:
        title = expected._title()
        with _only_value_errors(str(path), _DAMAGED):
            if found._title() != title:
                raise RefusalError(f"holds a {found._title()}, but `like` is a {title}.")
    return result


def _model_in(result: Any) -> AbstractModel | None:
    places = (result, getattr(result, "model", None), getattr(result, "estimates", None))
    return next((place for place in places if isinstance(place, AbstractModel)), None)


def write(path: Path, kind: str, content: Any) -> None:
    """Write a "result" or a "checkpoint", after a trial decoding has shown that `read` opens it."""
    encode, refused = Encoder(FORMAT_VERSION), f"Nothing was saved, because {path}"
    try:
        header = {"format": "jaxssm", "version": FORMAT_VERSION, "kind": kind}
        text = json.dumps(header | {"content": encode(content)}).encode()
    except RecursionError:
        raise ValueError(f"{refused} {too_deep()}") from None
    # Whether float64 can be held is a matter for the process that loads the file.
    with _only_value_errors(refused, "could not be opened again."), jax.enable_x64(True):
        check_sizes(len(text), sum(array.nbytes for array in encode.arrays))
        _decode(text, encode.arrays, Registry(content))
    write_archive(path, text, encode.arrays)


def read(path: Path, like: Any = None) -> tuple[str, Any]:
    """The kind of a file, and its content."""
    check_regular(path)
    registry = Registry(like)
    with path.open("rb") as file, _only_value_errors(str(path), _DAMAGED):
        return _decode(*read_archive(file), registry)


def _decode(text: bytes, arrays: list[Any], registry: Registry) -> tuple[str, Any]:
    check_nesting(text)
    header = json.loads(text.decode())
    version, kind = header["version"], header.get("kind")
    if header["format"] != "jaxssm" or type(version) is not int or version < 1:
        raise ValueError("The header names no version of jaxssm's format.")
    if version > FORMAT_VERSION:
        raise RefusalError(
            f"has format version {version}, but this jaxssm reads only up to {FORMAT_VERSION}. "
            "Upgrade jaxssm."
        )
    if kind not in ("result", "checkpoint"):
        raise ValueError("The header names no kind of file.")
    return kind, Decoder(arrays, version, registry)(header["content"])


@contextlib.contextmanager
def _only_value_errors(subject: str, otherwise: str) -> Iterator[None]:
    """Report any failure as a ValueError about `subject`, with the original as its cause.

    zipfile, NumPy, pandas and JAX each have errors of their own for malformed input, and none of
    them documents a complete list.
    """
    try:
        yield
    except RefusalError as error:
        raise ValueError(f"{subject} {error}") from None
    except MemoryError as error:
        raise ValueError(f"{subject} does not fit in the free memory, or is damaged.") from error
    except Exception as error:
        raise ValueError(f"{subject} {otherwise}") from error
