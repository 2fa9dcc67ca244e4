"""The folder in which compiled programs are kept between processes.

An entry is machine code, so it is read only if nobody but its owner could have written it. Nothing
here raises an error for a fault of the disk: an entry that cannot be read or written is absent.
"""

import contextlib
import hashlib
import math
import os
import stat
import tempfile
from pathlib import Path

import jax
import platformdirs

from jaxssm._numerics.faults import warn

_SUFFIX, _UNFINISHED = ".program", ".unfinished"
_DEFAULT_MEGABYTES = 1000
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """Where entries are kept, or `None` if the cache is off or the user has set up JAX's own."""
    if os.environ.get("JAXSSM_CACHE", "").strip().lower() in ("0", "false", "no", "off"):
        return None
    if jax.config.values["jax_compilation_cache_dir"]:
        return None
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    found = home / "jaxssm" if home.is_absolute() else platformdirs.user_cache_path("jaxssm", False)
    return found if found.is_absolute() else None


def read(key: str) -> bytes | None:
    """The entry under `key`, or `None` unless it is there, whole and private."""
    if (place := folder()) is None:
        return None
    path = place / (key + _SUFFIX)
    try:
        # The open file is tested too, in case the folder was swapped after its own test.
        if not (_is_private(place.stat()) and path.is_file()):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries that were used longest ago are the first to be removed.
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """Keep `content` under `key`. Other processes see either all of it or none."""
    limit = _size_limit() - _CHECKSUM_BYTES - len(content)
    if (place := folder()) is None or limit < 0:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(status := place.stat()):
            return
        if status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            place.chmod(status.st_mode & stat.S_IRWXU)
        _shrink(place, limit)
        # This file is readable by its owner alone.
        descriptor, unfinished = tempfile.mkstemp(_UNFINISHED, dir=place)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(unfinished, place / (key + _SUFFIX))
        finally:
            Path(unfinished).unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    """The key is included, so that an entry under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whether this user alone can write here. Windows makes the whole cache folder private."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _size_limit() -> float:
    """The most bytes that all entries may take."""
    given = os.environ.get("JAXSSM_CACHE_MB", "").strip() or _DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if 0 <= float(given) < math.inf:
            return float(given) * 1e6
    message = f"JAXSSM_CACHE_MB must be a number from 0, but is {given!r}."
    warn(f"{message} The limit stays at {_DEFAULT_MEGABYTES}.", UserWarning)
    return _DEFAULT_MEGABYTES * 1e6


def _shrink(place: Path, limit: float) -> None:
    """Remove the least recently used entries until the rest take at most `limit` bytes."""
    entries = []
    for path in place.iterdir():
        with contextlib.suppress(OSError):  # Another process may have removed it.
            if path.suffix in (_SUFFIX, _UNFINISHED):
                entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > limit:
            with contextlib.suppress(OSError):
                path.unlink()
