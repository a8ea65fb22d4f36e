"""The one table that picks the folder which analyses a record."""

from __future__ import annotations

import importlib
import typing

from upea.inference.findings import Reading
from upea.records.record import Record
from upea.records.schema import Estimator, Protocol, Quantity

# Every other form reads a register.
FOLDERS = {"ladder": "grover", "hadamard": "hadamard", "stepped": "hadamard"}


class Kind(typing.Protocol):
    """What each folder's `reading.py` offers."""

    def check(self, estimator: Estimator, quantity: Quantity, protocol: Protocol) -> None:
        """Refuse an estimator that does not apply."""

    def read(self, record: Record) -> Reading:
        """Fit the record's outcomes."""


def kind_of(protocol: Protocol) -> Kind:
    """Load the analysis of one form, and no other."""
    folder = FOLDERS.get(protocol.form, "register")
    return typing.cast(Kind, importlib.import_module(f"upea.inference.{folder}.reading"))
