"""The key of a program in the cache on disk: a hash of everything that the program depends on.

That is the machine, the libraries and their settings, and then one of two descriptions of the
program. If the arguments hold only jaxssm's own classes, their structure and shapes describe it,
and it need not be traced. A user's code can depend on anything, so it is traced in every process,
and the result of tracing is the description.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.extend.backend
import jaxlib.version
import numpy as np

from jaxssm._numerics.plan import on_cpu
from jaxssm._numerics.platform import core_count, memory_limit

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("equinox", "optax", "numpy", "scipy")
# The settings that change only what JAX reports, or what it caches.
_HARMLESS_SETTING = re.compile("_log_|_logging|_cache|_dump_|_pprint|traceback_filtering")
_PROCESSOR_FACT = re.compile(r"^(?:vendor_id|model|cpu family|flags|Features|CPU \w+)\b.*", re.M)


@dataclasses.dataclass(frozen=True)
class Slot:
    """The place of an array in a tree, with its shape and type.

    Attributes:
        key_impl: the name of the generator, if the array holds the bits of random keys.
    """

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool = False
    key_impl: Any = None

    def holding(self, array: Any) -> Any:
        """The leaf that this array stands for."""
        return (
            array if self.key_impl is None else jax.random.wrap_key_data(array, impl=self.key_impl)
        )


@dataclasses.dataclass
class _AsImported:
    """jaxssm as it was imported.

    Attributes:
        source: the hash of its files.
        definitions: the functions, classes and constants of its modules and classes.
        names: a name for each of its functions and classes, by the `id` of the object.
    """

    source: str | None = None
    definitions: list[tuple[Mapping[str, Any], list[Any]]] = dataclasses.field(default_factory=list)
    names: dict[int, str] = dataclasses.field(default_factory=dict)


_IMPORTED = _AsImported()


def record_own_code() -> None:
    """Note what jaxssm consists of, at the end of its import, so that a later change is seen."""
    if _IMPORTED.definitions:
        return  # After a reload, the modules may be of different ages.
    _IMPORTED.source = _source_hash()
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxssm."):
            own = [x for x in _definitions(vars(module)) if getattr(x, "__module__", None) == name]
            _IMPORTED.names |= {
                id(x): f"{name}.{x.__name__}" for x in own if hasattr(x, "__name__")
            }
            spaces = [vars(module), *(vars(x) for x in own if isinstance(x, type))]
            _IMPORTED.definitions += [(space, _definitions(space)) for space in spaces]


def count_as_own(functions: Any, name: str) -> None:
    """Let `name` describe a tree of another library's functions, which jaxssm keeps for good."""
    for position, function in enumerate(jax.tree.leaves(functions)):
        _IMPORTED.names[id(function)] = f"{name}[{position}]"


def key_without_tracing(call: Any) -> str | None:
    """The key of a `call`, with a `Slot` for each array, or `None` if others' code is involved."""
    words = list(_describe(call))
    return None if None in words or not _is_as_imported() else _key(words)


def is_own(tree: Any) -> bool:
    """Whether a tree, with a `Slot` for each array, holds no code but jaxssm's."""
    return None not in _describe(tree)


def own_source() -> str | None:
    """The hash of jaxssm's files as they were imported, or `None` if they could not be read."""
    return _IMPORTED.source


def key_of_traced(text: str, options: Mapping[str, Any]) -> str:
    """The key of a program, from its StableHLO and the compiler's options."""
    return _key([text, sorted(options.items())])


def _key(description: list[Any]) -> str:
    return hashlib.sha256(repr((_installation(), _settings(), description)).encode()).hexdigest()


def _describe(x: Any) -> Iterator[str | None]:
    """Words that identify `x` in any process. `None` stands for what is not jaxssm's own."""
    kind = type(x)
    if x is None or kind in (bool, int, float, str, bytes) or isinstance(x, np.generic | np.dtype):
        yield repr(x)
    elif kind is Slot:
        yield f"{x.shape} {x.dtype} {x.weak_type} {x.key_impl}"
    elif id(x) in _IMPORTED.names:
        yield _IMPORTED.names[id(x)]
    elif (parts := _parts(x)) is not None:
        yield f"{kind.__module__}.{kind.__name__} of {len(parts)}"
        for part in parts:
            yield from _describe(part)
    else:
        yield None


def _parts(x: Any) -> list[Any] | None:
    """What a container or an object of jaxssm's holds, or `None` for anything else."""
    kind = type(x)
    own = id(kind) in _IMPORTED.names
    if own and dataclasses.is_dataclass(x):
        return [getattr(x, field.name, None) for field in dataclasses.fields(x)]
    if isinstance(x, tuple) and (own or kind is tuple or kind.__module__.startswith("optax.")):
        return list(x)
    if type(x) is dict:
        return list(x.items())
    return list(x) if kind is list else None


def _definitions(space: Mapping[str, Any]) -> list[Any]:
    """What a module or a class defines, but for what Python and jaxssm change as they run."""
    is_module = "__file__" in space
    return [
        x
        for name, x in space.items()
        if callable(x) or (name.isupper() if is_module else not name.startswith("__"))
    ]


def _is_as_imported() -> bool:
    """Whether jaxssm has been neither patched nor edited since it was imported."""
    for space, before in _IMPORTED.definitions:
        if list(map(id, _definitions(space))) != list(map(id, before)):
            return False
    return _IMPORTED.source is not None and _source_hash() == _IMPORTED.source


def _source_hash() -> str | None:
    """The hash of jaxssm's files, or `None` if they cannot be read."""
    paths, digest = sorted(_PACKAGE.rglob("*.py")), hashlib.sha256()
    try:
        for path in paths:
            digest.update(path.name.encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


@functools.cache
def _installation() -> tuple[Any, ...]:
    """The versions of all the code that makes a program, and the machine that runs it."""
    device = jax.local_devices()[0]
    versions = (sys.version, jax.__version__, jaxlib.version.__version__, _IMPORTED.source)
    machine = (platform.system(), platform.machine(), _processor(), core_count(), memory_limit())
    accelerator = (device.platform, device.device_kind, device.client.platform_version)
    return *versions, *map(importlib.metadata.version, _LIBRARIES), *machine, *accelerator


def _processor() -> list[str]:
    """The model and the instruction sets of the CPU, or else the name of this computer."""
    with contextlib.suppress(OSError):
        if facts := _PROCESSOR_FACT.findall(Path("/proc/cpuinfo").read_text()):
            return sorted(set(facts))
    return [platform.processor(), platform.node()]


def _settings() -> tuple[Any, ...]:
    """The settings of this thread, and XLA's flags, both as given and as XLA has read them."""
    values = sorted(jax.config.values.items())
    settings = [(name, x) for name, x in values if not _HARMLESS_SETTING.search(name)]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    as_read = jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
    return settings, on_cpu(), flags, as_read
