"""An import hook that checks the jaxtyping shapes of the arguments and results of every function.

jaxtyping's own hook needs a general type checker. That would refuse a user's mistake before the
library's error could name it, and would slow the functions that take no arrays.
"""

import ast
import functools
import importlib.machinery
import inspect
import sys
import types
import typing

import jaxtyping


def _array_types(hint):
    """The types that a hint allows, if one of them is a shaped array."""
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    options = typing.get_args(hint) if is_union else (hint,)
    plain = all(isinstance(option, type) for option in options)
    shaped = plain and any(issubclass(option, jaxtyping.AbstractArray) for option in options)
    return options if shaped else None


def checked(function):
    """`function`, raising a TypeError unless its arrays have the shapes that it declares."""
    hints = {name: _array_types(hint) for name, hint in function.__annotations__.items()}
    returned = function.__annotations__.get("return")
    is_tuple = typing.get_origin(returned) is tuple and ... not in typing.get_args(returned)
    parts = [_array_types(hint) for hint in typing.get_args(returned)] if is_tuple else []
    if not any([*hints.values(), *parts]):
        return function
    signature = inspect.signature(function)

    def check(name, value, options):
        if options and not any(isinstance(value, option) for option in options):
            found = f"{type(value).__name__} of shape {getattr(value, 'shape', None)}"
            raise TypeError(f"In {function.__qualname__}, {name} is a {found}, not {options}.")

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        # One context, so that an axis has one length in all the arguments and in the result.
        with jaxtyping.jaxtyped("context"):
            for name, value in signature.bind(*args, **kwargs).arguments.items():
                if name == "key" and isinstance(value, int):
                    continue  # A seed in place of a key is a mistake that the library names.
                starred = signature.parameters[name].kind == inspect.Parameter.VAR_POSITIONAL
                for item in value if starred else [value]:
                    check(f"`{name}`", item, hints.get(name))
            result = function(*args, **kwargs)
            check("the result", result, hints.get("return"))
            for i, options in enumerate(parts):
                check(f"item {i} of the result", result[i], options)
            return result

    return wrapper


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname):
        """The module with `checked` on every function. Its bytecode is never cached."""
        tree = ast.parse(self.get_source(fullname))
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                name = ast.Name("__checked__", ast.Load())
                node.decorator_list.append(ast.copy_location(name, node))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module.__checked__ = checked
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        if not name.startswith("jaxssm."):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if spec is not None:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install():
    """Check every module of jaxssm, which must not have been imported yet."""
    assert "jaxssm" not in sys.modules
    sys.meta_path.insert(0, _Finder)
