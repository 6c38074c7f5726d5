"""Read the values that users type for a chapter's parameters."""

import inspect
import re
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import yaml

from manifoldreg.errors import InputError, check_choice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# The command names a folder here, in which every figure that is shown is also saved as SVG.
FIGURE_FOLDER = "MANIFOLDREG_FIGURE_FOLDER"
_PLAIN_TYPES = {"int": int, "float": float, "str": str}
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse(name: str, value: Any, annotation: str) -> Any:
    """Convert typed text to the first type in `annotation` ("int | list[int] | None") that fits.

    Other values are returned as they are, except that 5 becomes 5.0 where a float is meant.
    """
    kinds = [kind.strip() for kind in annotation.split("|")]
    if kinds[0] in ("float", "list[float]") and value is not None:
        if isinstance(value, list | tuple):
            value = [float(item) for item in value]
        value = str(value)  # so that numbers and typed text take one path
    elif kinds[0] in ("str", "list[str]") and type(value) is int:  # papermill read it as a number
        value = str(value)
    if not isinstance(value, str):
        return value
    if "None" in kinds and value.strip().lower() in ("", "none", "null"):
        return None
    for kind in kinds:
        try:
            return _convert(value, kind)
        except (ValueError, yaml.YAMLError):
            continue
    raise InputError(
        f"{name} is {value!r}, which is not of type {annotation}. Write values like 10, 0.5, "
        'false, none, "[4, 8]" or "{alpha: [8, 15]}".'
    )


def _convert(value: Any, kind: str) -> Any:
    """Convert `value` to the annotated type `kind`, or raise a ValueError."""
    if inner := re.fullmatch(r"list\[(.+)\]", kind):
        if isinstance(value, str):
            has_brackets = value.lstrip().startswith("[")
            value = _structure(value if has_brackets else f"[{value}]")
        if isinstance(value, list):
            return [_convert(item, inner[1]) for item in value]
    elif inner := re.fullmatch(r"dict\[str, (.+)\]", kind):
        mapping = _structure(value) if isinstance(value, str) else value
        if isinstance(mapping, dict):
            return {key: _convert(item, inner[1]) for key, item in mapping.items()}
    elif isinstance(value, str):
        if kind == "bool" and value.lower() in _FLAGS:
            return _FLAGS[value.lower()]
        if kind in _PLAIN_TYPES:
            return _PLAIN_TYPES[kind](value)
    raise ValueError(kind)


def _structure(text: str) -> Any:
    return yaml.load(text, yaml.BaseLoader)  # leaves every item as text, so 007 stays 007


def parsed(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`parse` each argument by its annotation, so that a notebook can pass on what was typed."""
    signature = inspect.signature(function)

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in kwargs:
            check_choice("setting", name, signature.parameters)
        bound = signature.bind(*args, **kwargs)
        for name, value in bound.arguments.items():
            annotation = inspect.formatannotation(signature.parameters[name].annotation)
            value = parse(name, value, annotation)
            if annotation == "bool" and value not in (True, False):
                raise InputError(f"{name} is {value!r}. Pass True or False.")
            bound.arguments[name] = value
        return function(*bound.args, **bound.kwargs)

    return wrapper


def parse_fields(instance: Any, **annotations: str) -> None:
    """`parse` each field of a frozen dataclass: plain papermill passes false and lists as text."""
    for field in fields(instance):
        annotation = annotations.get(field.name, inspect.formatannotation(field.type))
        value = parse(field.name, getattr(instance, field.name), annotation)
        object.__setattr__(instance, field.name, value)


def check_parameter_names() -> None:
    """Stop a notebook that papermill gave a parameter which it does not declare.

    Plain papermill only warns of a misspelt name, and the notebook would run on its defaults. Call
    this in a cell after the parameters. Without papermill, it does nothing.

    Examples
    --------
    >>> from manifoldreg.parameters import check_parameter_names
    >>> check_parameter_names()
    """
    from IPython import get_ipython  # slow to import, and only notebooks need it

    shell = get_ipython()
    if shell is None:
        return
    declared: list[str] = []
    for cell in shell.user_ns["In"]:  # the source of each cell that has run
        declared += re.findall(r"^(\w+): .*=", cell, re.MULTILINE)
        if not cell.startswith("# Parameters\n"):  # the first line of the cell that papermill adds
            continue
        for name in re.findall(r"^(\S+) = ", cell, re.MULTILINE):
            if not name.startswith("PAPERMILL_"):  # its own, such as the output's path
                check_choice("parameter", name, declared)
