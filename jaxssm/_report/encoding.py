"""Trees as JSON plus plain arrays, and back, without running any code from a file.

A class is recorded by name. Only jaxssm's own are known; any other class, and any function, must
be found in an example that the user supplies.
"""

import contextlib
import dataclasses
import datetime
import hashlib
import json
import re
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.labels import AbstractLabelled, Labels, attach
from .._core.tables import optional

_CONTAINERS = {"tuple": tuple, "list": list}
_MAPPINGS = {"dict": dict, "ordered": OrderedDict}


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxssm.")


def _class_name(kind: type) -> str:
    """A name that survives moving a class between modules."""
    return f"jaxssm.{kind.__name__}" if _is_ours(kind) else kind.__name__


def _function_name(function: Any) -> str:
    return getattr(function, "__qualname__", type(function).__name__)


def _fields(node: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
    as_dict = None if isinstance(node, type) else getattr(node, "_asdict", None)
    return as_dict and as_dict()


def encode(node: Any, arrays: list[np.ndarray]) -> Any:
    """The JSON form of `node`. Its arrays are appended to `arrays`."""
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        return _encode_array(node, arrays)
    if node is None or isinstance(node, bool | int | str):
        return node
    if isinstance(node, float | bytes):
        return {type(node).__name__: node.hex()}
    if type(node) is datetime.date:
        return {"date": node.isoformat()}
    if (fields := _fields(node)) is not None:
        found = {
            "class": _class_name(type(node)),
            "fields": {k: encode(x, arrays) for k, x in fields.items()},
        }
        labelled = isinstance(node, AbstractLabelled) and "labels" in vars(node)
        return found | ({"labels": encode(node.labels, arrays)} if labelled else {})
    if isinstance(node, tuple | list):
        return {"tuple" if isinstance(node, tuple) else "list": [encode(x, arrays) for x in node]}
    if isinstance(node, dict):
        kind = "ordered" if isinstance(node, OrderedDict) else "dict"
        return {kind: [[encode(k, arrays), encode(x, arrays)] for k, x in node.items()]}
    if hasattr(node, "nlevels"):
        return _encode_index(node, arrays)
    if callable(node):
        return {"function": _function_name(node)}
    raise TypeError(
        f"A {type(node).__name__} cannot be saved: it is not an array, a number or text."
    )


def _encode_array(array: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return {
            "key": _encode_array(jax.random.key_data(array), arrays),
            "impl": str(jax.random.key_impl(array)),
        }
    if array.dtype.kind in "OT":
        plain = [
            x
            if isinstance(x, bool | int | float | str | tuple | None) or type(x) is datetime.date
            else str(x)
            for x in array.tolist()
        ]
        return {"objects": encode(plain, arrays)}
    if array.dtype.kind == "V":
        raise TypeError(f"Arrays of {array.dtype} cannot be saved. Convert them to float32.")
    arrays.append(np.asarray(array))
    return {"array": len(arrays) - 1, "jax": isinstance(array, jax.Array)}


def _encode_index(index: Any, arrays: list[np.ndarray]) -> Any:
    """A pandas index, as its values with what NumPy cannot hold beside them."""
    if index.nlevels > 1:
        return {
            "levels": [
                _encode_index(index.get_level_values(i), arrays) for i in range(index.nlevels)
            ]
        }
    periods, zone = hasattr(index, "to_timestamp"), getattr(index, "tz", None)
    values = index.to_timestamp() if periods else index.tz_convert(None) if zone else index
    details = {"name": encode(index.name, arrays), "freq": getattr(index, "freqstr", None)}
    return {
        "index": _encode_array(np.asarray(values), arrays),
        "periods": periods,
        # dateutil names a zone by its file.
        "zone": zone and re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone)),
    } | details


class Decoder:
    """Rebuilds a tree from JSON, with the classes and functions of jaxssm and of `like`."""

    def __init__(self, arrays: Any, like: Any) -> None:
        self.arrays = arrays
        self.known: dict[str, Any] = {
            _class_name(k): k for k in _subclasses(eqx.Module) if _is_ours(k)
        }
        self.known[_class_name(Labels)] = Labels
        for node in _nodes(like):
            if _fields(node) is not None:
                self.known[_class_name(type(node))] = type(node)
            elif callable(node):
                self.known[f"{_function_name(node)}()"] = node

    def __call__(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        kind, value = next(iter(node.items()))
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](map(self, value))
        if kind in _MAPPINGS:
            return _MAPPINGS[kind]((self(k), self(x)) for k, x in value)
        return getattr(self, f"_{kind}")(value, node)

    def _float(self, value: str, node: dict) -> float:
        return float.fromhex(value)

    def _date(self, value: str, node: dict) -> datetime.date:
        return datetime.date.fromisoformat(value)

    def _objects(self, value: Any, node: dict) -> np.ndarray:
        return np.fromiter(self(value), object)

    def _array(self, value: int, node: dict) -> Any:
        array = self.arrays[f"arr_{value}"]
        if not node["jax"]:
            return array
        if array.dtype.kind == "f" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise ValueError(
                "The file holds float64, which JAX would round to float32. Call "
                'jax.config.update("jax_enable_x64", True) first.'
            )
        return jax.device_put(array)

    def _key(self, value: Any, node: dict) -> Any:
        return jax.random.wrap_key_data(self(value), impl=node["impl"])

    def _levels(self, value: list, node: dict) -> Any:
        levels = list(map(self, value))
        try:
            return optional("pandas", "pandas").MultiIndex.from_arrays(levels)
        except ImportError:
            return np.fromiter(zip(*levels, strict=True), object)

    def _index(self, value: Any, node: dict) -> Any:
        try:
            index = optional("pandas", "pandas").Index(self(value), name=self(node["name"]))
        except ImportError:
            return self(value)
        if node["zone"]:
            index = index.tz_localize("UTC")
            # Where this machine does not know the zone, the same instants stay in UTC.
            with contextlib.suppress(KeyError, ValueError):
                index = index.tz_convert(node["zone"])
        if node["periods"]:
            return index.to_period(node["freq"])
        # The name of a frequency may not define it, as with a calendar of holidays.
        with contextlib.suppress(ValueError):
            return type(index)(index, freq=node["freq"]) if node["freq"] else index
        return index

    def _function(self, value: str, node: dict) -> Any:
        return self._lookup(f"{value}()")

    def _class(self, value: str, node: dict) -> Any:
        kind, fields = self._lookup(value), {k: self(x) for k, x in node["fields"].items()}
        is_tuple = hasattr(kind, "_fields")
        expected = kind._fields if is_tuple else [field.name for field in dataclasses.fields(kind)]
        if set(expected) != set(fields):
            raise ValueError(
                f"The file's {value} has the fields {list(fields)}, but yours has {list(expected)}."
            )
        if is_tuple:
            return kind(**fields)
        result = object.__new__(kind)
        for name, field in fields.items():
            object.__setattr__(result, name, field)
        return attach(result, self(node["labels"])) if "labels" in node else result

    def _lookup(self, name: str) -> Any:
        if name not in self.known:
            raise ValueError(
                f"The file holds {name}, which is not jaxssm's own, and a file carries no code. "
                "Pass `like=`, a model of the same kind."
            )
        return self.known[name]


def _subclasses(kind: type) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    children = _fields(node) or (node if isinstance(node, dict | tuple | list) else ())
    for child in children.values() if isinstance(children, dict) else children:
        yield from _nodes(child)


def fingerprint(tree: Any) -> str:
    """A digest of the classes, settings and values in `tree`, and of the names of its functions."""
    arrays: list[np.ndarray] = []
    digest = hashlib.sha256(json.dumps(encode(jax.tree.map(lambda x: x, tree), arrays)).encode())
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
