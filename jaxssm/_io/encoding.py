"""Encoding a tree as JSON plus plain arrays, and hashing it. `decoding.py` is the inverse."""

import datetime
import hashlib
import json
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxssm._data.labels import NO_LABELS, AbstractLabelCarrier, labels_of
from jaxssm._data.to_frame import optional
from jaxssm._numerics.arrays import is_key, is_traced

from .indexes import encode_index
from .limits import allowed_rows
from .registry import added_after, class_name, field_names, function_name, has_fields
from .scalars import encode_scalar
from .spacing import find_rule
from .text_table import Summary


class Encoder:
    """Converts trees to JSON in one version of the format, and collects their `arrays` beside it.

    Attributes:
        rows_left: how many more labels may be stored as a rule, within the limit of `load`.
    """

    def __init__(self, version: int) -> None:
        self.version = version
        self.arrays: list[Any] = []
        self.rows_left = allowed_rows([])

    def __call__(self, node: Any, regular: bool = False) -> Any:
        """The JSON form of `node`. With `regular`, whole numbers may be evenly spaced labels."""
        if isinstance(node, jax.Array | np.ndarray | np.generic):
            return self._array(node, regular)
        if isinstance(node, Summary) and self.version > 1:
            return {"summary": str(node), "markup": node.markup}
        if node is None or isinstance(node, bool | int | str):
            return node
        if (scalar := encode_scalar(node)) is not None:
            return scalar
        if has_fields(type(node)):
            return self._object(node)
        if isinstance(node, tuple | list):
            return {"tuple" if isinstance(node, tuple) else "list": [self(x) for x in node]}
        if isinstance(node, dict):
            kind = "ordered" if isinstance(node, OrderedDict) else "dict"
            return {kind: [[self(key), self(x)] for key, x in node.items()]}
        if hasattr(node, "nlevels"):
            return encode_index(node, self, self.version)
        if _is_pandas_scalar(node):
            pandas = optional("pandas", "pandas")
            index = pandas.Index([node], dtype="Int8" if node is pandas.NA else None)
            return {"entry": self(index)}
        if callable(node):
            return {"function": function_name(node)}
        kind = type(node).__name__
        raise TypeError(f"A {kind} cannot be saved: it is not an array, a number or text.")

    def _object(self, node: Any) -> dict[str, Any]:
        kind = type(node)
        # Only a digest is of an earlier version. It must still see the values of a new array.
        later = {x for x in added_after(kind, self.version) if not eqx.is_array(getattr(node, x))}
        fields = {x: self(getattr(node, x)) for x in field_names(kind) if x not in later}
        found = {"class": class_name(kind), "fields": fields}
        if self.version > 1:
            found["module"] = kind.__module__
        labels = labels_of(node) if isinstance(node, AbstractLabelCarrier) else NO_LABELS
        return found if labels is NO_LABELS else found | {"labels": self(labels)}

    def _array(self, array: Any, regular: bool) -> dict[str, Any]:
        if is_traced(array):
            raise TypeError("`save` needs values, so call it outside `jit`.")
        if is_key(array):
            bits, impl = jax.random.key_data(array), jax.random.key_impl(array)
            return {"key": self(bits), "impl": str(impl)}
        if array.dtype.kind in "OT":
            return self._objects(np.asarray(array))
        if array.dtype.kind == "V":
            raise TypeError(f"Arrays of {array.dtype} cannot be saved. Convert them to float32.")
        may_follow_rule = self.version > 1 and (regular or array.dtype.kind in "Mm")
        may_follow_rule &= array.size <= self.rows_left
        if may_follow_rule and (rule := find_rule(np.asarray(array))):
            self.rows_left -= array.size
            return rule
        on_device = isinstance(array, jax.Array)
        self.arrays.append(array if on_device else np.asarray(array))
        self.rows_left += array.nbytes
        found = {"array": len(self.arrays) - 1, "jax": on_device}
        is_scalar = self.version > 1 and isinstance(array, np.generic)
        return found | {"scalar": True} if is_scalar else found

    def _objects(self, array: np.ndarray) -> dict[str, Any]:
        if self.version == 1:
            return {"objects": self([x if _is_plain(x) else str(x) for x in array.tolist()])}
        content = self(_packed(array.ravel().tolist()))
        return {"objects": content, "shape": list(array.shape), "text": array.dtype.kind == "T"}


def _packed(labels: list[Any]) -> Any:
    """Pack an object array's entries: dates of one type as an array or index, others as a list."""
    if len(set(map(type, labels))) == 1:
        if type(labels[0]) is datetime.date:
            return np.array(labels, "datetime64[D]")
        if _is_pandas_scalar(labels[0]):
            index = optional("pandas", "pandas").Index(labels)
            if index.dtype != object:
                return index
    return [_storable(label) for label in labels]


def _storable(label: Any) -> Any:
    """A label that has a JSON form. One of an unknown type is kept as its text."""
    if isinstance(label, np.generic) and label.dtype.kind not in "Mm":
        return label.item()
    if isinstance(label, tuple):
        return tuple(map(_storable, label))
    known = _is_plain(label) or isinstance(label, np.generic) or _is_pandas_scalar(label)
    return label if known or encode_scalar(label) else str(label)


def _is_plain(label: Any) -> bool:
    is_date = type(label) is datetime.date
    return is_date or isinstance(label, bool | int | float | str | tuple | None)


def _is_pandas_scalar(node: Any) -> bool:
    names = ("Timestamp", "Timedelta", "Period", "Interval", "NaTType", "NAType")
    return type(node).__module__.startswith("pandas") and type(node).__name__ in names


def fingerprint(tree: Any) -> str:
    """A digest of the classes, settings and values in `tree`, and of the names of its functions.

    It is always taken in version 1 of the format, so that a checkpoint of an earlier release still
    matches its settings. A field that was added later is left out unless it holds an array.
    """
    encode = Encoder(version=1)
    # Rebuilding the tree drops its labels and sorts its dicts.
    digest = hashlib.sha256(json.dumps(encode(jax.tree.map(lambda x: x, tree))).encode())
    for array in map(np.asarray, encode.arrays):
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
