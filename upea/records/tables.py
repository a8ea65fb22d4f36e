"""The two tables of a record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Self

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError

_ZEROS: Any = 0
_ONES: Any = 1


@dataclass(frozen=True, eq=False)
class _Table:
    """Read-only columns of one length. One number may stand for a column with a default."""

    def __post_init__(self) -> None:
        for column in fields(self):
            whole = column.type != "Floats"
            given = getattr(self, column.name)
            values = np.array(given)
            if isinstance(given, int) and column.default is not MISSING:
                values = np.full(len(self), given)
            kinds = "biu" if whole else "iuf"
            if values.ndim != 1 or (values.size and values.dtype.kind not in kinds):
                raise InputError(f"{column.name} must list {'whole ' if whole else ''}numbers")
            values = values.astype(np.int64 if whole else np.float64)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise InputError(f"{column.name} holds a negative or non-finite number")
            values.flags.writeable = False
            object.__setattr__(self, column.name, values)
        if len({len(values) for values in vars(self).values()}) > 1:
            raise InputError(f"the columns {', '.join(vars(self))} differ in length")

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(values, getattr(other, name)) for name, values in vars(self).items()
        )

    def take(self, rows: Any) -> Self:
        """Return those rows."""
        return type(self)(*(column[rows] for column in vars(self).values()))

    def to_dict(self) -> dict[str, list[Any]]:
        return {name: values.tolist() for name, values in vars(self).items()}


@dataclass(frozen=True, eq=False)
class Settings(_Table):
    """One row a setting. Settings of different `replicate` were drawn independently.

    `circuit` numbers the plan's circuit that it runs, which applies U or Grover's operator
    `power + fraction` times, in `steps` Trotter steps where the setting chooses those.
    """

    offset: Floats
    mirror: Ints
    shots: Ints
    replicate: Ints
    circuit: Ints = _ZEROS
    power: Ints = _ZEROS
    fraction: Floats = _ZEROS
    steps: Ints = _ZEROS

    @property
    def sizes(self) -> Ints:
        """The number that each setting's circuit is built for: its steps, or else its power."""
        return self.steps if self.steps.any() else self.power


@dataclass(frozen=True, eq=False)
class Counts(_Table):
    """Setting number `setting` gave the integer `outcome`, `count` times.

    `passed` is 0 for shots that failed a check on the system register. `copy` tells apart the
    circuits that ran side by side in each shot.
    """

    setting: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    outcome: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    count: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    passed: Ints = _ONES
    copy: Ints = _ZEROS

    @classmethod
    def tally(
        cls,
        setting: Ints,
        outcome: Ints,
        count: Ints | int = 1,
        passed: Ints | int = 1,
        copy: Ints | int = 0,
    ) -> Counts:
        """Add up repeated entries, and sort them."""
        columns = np.broadcast_arrays(setting, copy, outcome, passed)
        shape = [int(column.max(initial=0)) + 1 for column in columns]
        keys, index = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
        totals = np.zeros(len(keys), np.int64)
        np.add.at(totals, index, count)
        settings, copies, outcomes, passes = np.unravel_index(keys[totals > 0], shape)
        return cls(settings, outcomes, totals[totals > 0], passes, copies)

    @classmethod
    def join(cls, parts: Sequence[Counts]) -> Counts:
        """Add up the counts of several parts of one run."""
        columns = zip(*(vars(part).values() for part in [cls(), *parts]), strict=True)
        return cls.tally(*(np.concatenate(column) for column in columns))
