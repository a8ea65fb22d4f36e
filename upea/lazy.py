"""Import a package's names on first use, so that nobody waits for a library they do not need."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a module's `__getattr__`. `homes` gives each submodule's names, or "" for itself."""

    def find(name: str) -> Any:
        for module, names in homes.items():
            if name in (names.split() or [module]):
                found = importlib.import_module(f"{package}.{module}")
                return getattr(found, name) if names else found
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
