"""YAML files, such as the list of backends or a study, validated against a pydantic model."""

import re
import typing
from typing import Annotated, Any, Literal, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from upea.errors import InputError, excerpt, explain
from upea.files import MEBIBYTE, PathLike, read_text
from upea.inputs.tables import REAL

# Practical limits, far above any real file. YAML aliases let a small file expand to a huge one.
MAX_NODES = 100_000
MAX_DEPTH = 20
_SECRET_KEY = re.compile(r"token|api.?key|password|secret", re.IGNORECASE)
# These keys take one of a few words, in any letter case.
_KEYWORD_KEYS = {"kind", "mode", "twirling", "decoupling", "evolution", "method", "window"}
# The names of decoupling sequences, which are the only keywords that are not in lower case.
_MIXED_CASE = {word.lower(): word for word in ("XX", "XpXm", "XY4")}
# The reader ignores Markdown's fences around a pasted text, and spaces or tabs at a line's end.
FENCE_OR_TRAILING_SPACE = re.compile(r"^(```|~~~).*|[ \t]+$", re.MULTILINE)


class Section(BaseModel):
    """The base of models for YAML mappings. It refuses unknown keys and wrongly typed values."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, strict=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _convert_numbers(cls, given: Any) -> Any:
        """Convert values such as "4" and 1e4 to a field's type, and drop an empty description."""
        if not isinstance(given, dict):
            return given
        converted = {}
        for key, value in given.items():
            if key == "description" and value is None:
                continue
            if key in cls.model_fields:
                value = _as_number(value, _leaf_types(cls.model_fields[key].annotation))
            converted[key] = value
        return converted


def _leaf_types(annotation: Any) -> set[Any]:
    """Return the plain types in an annotation: {int, NoneType} for `list[int] | None`."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Literal:
        return set()
    if origin is Annotated:
        return _leaf_types(arguments[0])
    if not arguments:
        return {annotation}
    return set().union(*map(_leaf_types, arguments))


def _as_number(value: Any, types: set[Any]) -> Any:
    """Return `value` as an int or a float, if a field of these `types` takes numbers but not text.

    A whole float becomes an int where the field takes no floats. A list is converted item by
    item. Any other value is returned unchanged, for pydantic to accept or refuse.
    """
    if isinstance(value, list):
        return [_as_number(item, types) for item in value]
    if str in types or types.isdisjoint((int, float)):
        return value
    if isinstance(value, str) and re.fullmatch(f"[-+]?{REAL}", value.strip()):
        value = int(value) if re.fullmatch("[0-9]{1,99}", value) else float(value)
    is_whole = isinstance(value, float) and value.is_integer()
    return int(value) if is_whole and float not in types else value


class _Loader(yaml.SafeLoader):
    """A safe loader that reads 1e-3 as a number, as YAML 1.2 does. PyYAML reads it as text."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+0123456789."
)

SectionType = TypeVar("SectionType", bound=Section)


def read_yaml(path: PathLike, model: type[SectionType]) -> SectionType:
    """Return the validated content of a YAML file."""
    return validate_yaml(read_text(path, MEBIBYTE), path, model)


def validate_yaml(text: str, path: PathLike, model: type[SectionType]) -> SectionType:
    """Return the validated content of a YAML file's text. `path` names the file in messages."""
    content = parse_yaml(text, path)
    try:
        return model.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None


def parse_yaml(text: str, path: PathLike) -> Any:
    """Return the plain Python content of a YAML file's text. `path` names the file in messages."""
    try:
        return _parse(FENCE_OR_TRAILING_SPACE.sub("", text), path)
    except yaml.YAMLError as error:
        # PyYAML's own message quotes the line, which may hold a secret.
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path}{where}: this is not valid YAML. Check the indentation, tabs and colons"
        ) from None
    except RecursionError:
        raise _too_deep(path) from None


def _parse(text: str, path: PathLike) -> Any:
    """Check a YAML text and return its content. PyYAML's own errors are left to the caller."""
    loader = _Loader(text)
    root = loader.get_single_node()
    if root is None:
        raise InputError(
            f"{path} holds only comments. Add settings to it, or remove the # before them"
        )
    _check_and_normalise(root, path)
    return loader.construct_document(root)


def _too_deep(path: PathLike) -> InputError:
    return InputError(
        f"{path} is nested more than {MAX_DEPTH} deep. Check its indentation, brackets and aliases"
    )


def _check_and_normalise(root: yaml.Node, path: PathLike) -> None:
    """Check a YAML tree before it is expanded, and put its keywords in their standard case.

    A tree is refused if it is too large or too deep, repeats a key, or holds a credential.
    """
    pending = [(root, 0)]
    for _ in range(MAX_NODES):
        if not pending:
            return
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise _too_deep(path)
        if isinstance(node, yaml.SequenceNode):
            pending += [(child, depth + 1) for child in node.value]
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, child in node.value:
                where = f"{path}, line {key.start_mark.line + 1}"
                if not isinstance(key, yaml.ScalarNode):
                    raise InputError(
                        f"{where}: a key must be a plain word, not a list or a mapping"
                    )
                if key.value in seen:
                    raise InputError(
                        f"{where}: the key {excerpt(key.value)} appears twice. Remove one"
                    )
                if _SECRET_KEY.search(key.value):
                    raise InputError(
                        f"{where}: a token does not belong in this file. Remove it, and use "
                        "QiskitRuntimeService.save_account or the QISKIT_IBM_TOKEN variable"
                    )
                if key.value in _KEYWORD_KEYS and isinstance(child, yaml.ScalarNode):
                    child.value = _MIXED_CASE.get(child.value.lower(), child.value.lower())
                seen.add(key.value)
                pending.append((child, depth + 1))
    raise InputError(
        f"{path} expands to more than {MAX_NODES:,} entries. Use fewer entries or aliases"
    )
