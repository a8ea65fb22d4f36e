"""YAML files, read safely and validated against a model."""

import copy
import re
import typing
from functools import lru_cache
from typing import Annotated, Any, Literal, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from upea.errors import InputError, excerpt, explain
from upea.files import MEBIBYTE, PathLike, read_text
from upea.inputs.tables import REAL

MAX_NODES = 100_000
MAX_DEPTH = 20
_SECRET_KEY = re.compile(r"token|api.?key|password|secret", re.IGNORECASE)
# These keys take one of a few words, in any letter case.
_KEYWORD_KEYS = {"kind", "mode", "twirling", "decoupling", "evolution", "method", "window"}
_MIXED_CASE = {word.lower(): word for word in ("XX", "XpXm", "XY4")}


class Section(BaseModel):
    """A part of a YAML file. A misspelt key is an error, and so is `yes` for a number."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, strict=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, given: Any) -> Any:
        """Take "4" and 1e4 for numbers where only a number fits, and allow an empty description."""
        if not isinstance(given, dict):
            return given
        fields = cls.model_fields
        return {
            key: _number(value, _types(fields[key].annotation)) if key in fields else value
            for key, value in given.items()
            if (key, value) != ("description", None)
        }


def _types(annotation: Any) -> set[Any]:
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) in (Annotated, Literal):
        return _types(parts[0]) if typing.get_origin(annotation) is Annotated else set()
    return set().union(*map(_types, parts)) if parts else {annotation}


def _number(value: Any, types: set[Any]) -> Any:
    if isinstance(value, list):
        return [_number(each, types) for each in value]
    if str in types or types.isdisjoint((int, float)):
        return value
    if isinstance(value, str) and re.fullmatch(f"[-+]?{REAL}", value.strip()):
        value = int(value) if re.fullmatch("[0-9]{1,99}", value) else float(value)
    is_whole = isinstance(value, float) and value.is_integer()
    return int(value) if is_whole and float not in types else value


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as YAML 1.2 does."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+0123456789."
)

SectionType = TypeVar("SectionType", bound=Section)


def read_yaml(path: PathLike, model: type[SectionType]) -> SectionType:
    """Return the validated content of a YAML file."""
    text = re.sub(r"(?m)^(```|~~~).*|[ \t]+$", "", read_text(path, MEBIBYTE))
    try:
        return model.model_validate(copy.deepcopy(_content(text, str(path))))
    except yaml.YAMLError as error:
        # PyYAML's own message quotes the line, which may hold a secret.
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{where}: not valid YAML (check indents, tabs, colons)") from None
    except RecursionError:
        raise InputError(f"{path} is nested more than {MAX_DEPTH} deep") from None
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None


@lru_cache(maxsize=4)
def _content(text: str, path: str) -> Any:
    """Every run reads backends.yaml, and parsing it takes a third of a small one."""
    loader = _Loader(text)
    root = loader.get_single_node()
    if root is None:
        raise InputError(f"{path} holds only comments")
    _check_nodes(root, path)
    return loader.construct_document(root)


def _check_nodes(root: yaml.Node, path: PathLike) -> None:
    pending = [(root, 0)]
    for _ in range(MAX_NODES):
        if not pending:
            return
        node, depth = pending.pop()
        if depth > MAX_DEPTH:
            raise InputError(f"{path} is nested more than {MAX_DEPTH} deep")
        if isinstance(node, yaml.SequenceNode):
            pending += [(child, depth + 1) for child in node.value]
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, child in node.value:
                where = f"{path}, line {key.start_mark.line + 1}"
                if not isinstance(key, yaml.ScalarNode):
                    raise InputError(f"{where}: a key must be a plain word")
                if key.value in seen:
                    raise InputError(f"{where}: the key {excerpt(key.value)} appears twice")
                if _SECRET_KEY.search(key.value):
                    raise InputError(
                        f"{where}: a token does not belong in this file. Remove it, and use "
                        "QiskitRuntimeService.save_account or the QISKIT_IBM_TOKEN variable"
                    )
                if key.value in _KEYWORD_KEYS and isinstance(child, yaml.ScalarNode):
                    child.value = _MIXED_CASE.get(child.value.lower(), child.value.lower())
                seen.add(key.value)
                pending.append((child, depth + 1))
    raise InputError(f"{path} expands to more than {MAX_NODES:,} entries")
