"""The two tables of a record: the settings that were run, and the outcomes that they gave.

A setting is one circuit with one choice of its parameters, such as its random phase offset. Each
table is a frozen dataclass whose fields are its columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, Self

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError

# The column `time` cuts each job into so many slices. More would follow a quicker drift, but a
# record grows with their number. These are enough for the targets of the benchmark `drift`.
SLICES_PER_JOB = 4

# Defaults that `_Table` expands into a whole column. The type `Any` lets them stand for arrays.
_ZEROS: Any = 0
_ONES: Any = 1


@dataclass(frozen=True, eq=False)
class _Table:
    """Read-only columns of equal length, which hold finite numbers that are not negative.

    A column that has a default may be given as one integer, which is repeated in every row.
    """

    def __post_init__(self) -> None:
        for column in fields(self):
            object.__setattr__(self, column.name, self._validated(column))
        if len({len(values) for values in vars(self).values()}) > 1:
            raise InputError(f"the columns {', '.join(vars(self))} must all have the same length")

    def _validated(self, column: Field[Any]) -> Floats | Ints:
        """Return a read-only copy of a column as an array of its declared type, or raise."""
        # The annotation is a string, because of the import from `__future__`.
        is_integer = column.type != "Floats"
        given = getattr(self, column.name)
        if isinstance(given, int) and column.default is not MISSING:
            values = np.full(len(self), given)
        else:
            values = np.array(given)
        # NumPy's kinds: b is boolean, i and u are integers, and f is floating point.
        allowed_kinds = "biu" if is_integer else "iuf"
        if values.ndim != 1 or (values.size and values.dtype.kind not in allowed_kinds):
            numbers = "whole numbers" if is_integer else "numbers"
            raise InputError(f"the column {column.name} must be a flat list of {numbers}")
        values = values.astype(np.int64 if is_integer else np.float64)
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise InputError(f"the column {column.name} must hold only finite numbers of 0 or more")
        values.flags.writeable = False
        return values

    def __len__(self) -> int:
        first_column = next(iter(vars(self).values()))
        return len(first_column)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(values, getattr(other, name)) for name, values in vars(self).items()
        )

    def take(self, rows: Any) -> Self:
        """Return a table of the chosen rows, given as indices, a boolean mask or a slice."""
        return type(self)(*(column[rows] for column in vars(self).values()))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return each column as a list, under its name."""
        return {name: values.tolist() for name, values in vars(self).items()}


@dataclass(frozen=True, eq=False)
class Settings(_Table):
    """The settings of a run, one in each row.

    Attributes:
        offset: The known phase that the circuit adds to the one it measures, in turns in [0, 1).
        mirror: 1 if the circuit is mirrored, and otherwise 0. A mirrored circuit negates the phase
            that it measures, or in a ladder of Grover powers flips the measured bits. That is
            undone afterwards, so that asymmetric errors cancel. In a survey of a device's CZ gates,
            this column holds the state of the partner qubit instead.
        shots: The number of shots planned.
        replicate: The number of a group of settings. Different groups were drawn independently.
        circuit: The number of the plan's circuit that the setting runs.
        power: How often the circuit applies U or Grover's operator, in a ladder (a run of circuits
            with different powers). It is 0 for a counting register.
        fraction: The part of the power beyond a whole number.
        steps: The number of Trotter steps, if the setting chooses it, and otherwise 0.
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
        """Each circuit's number of Trotter steps if the settings choose it, or else its power."""
        return self.steps if self.steps.any() else self.power


@dataclass(frozen=True, eq=False)
class Counts(_Table):
    """The measured outcomes. A row says that one setting gave one outcome, `count` times.

    Attributes:
        setting: The number of a row of `Settings`.
        outcome: The measured integer. In a ladder of Grover powers, it is 1 for good and 0 for bad.
        count: The number of shots.
        passed: 0 if the shots failed verification, and otherwise 1. Verification measures whether
            the system's qubits have returned to 0 at the end of the shot.
        copy: The number of the copy, if several copies of the circuit ran side by side on
            different qubits. Each shot then gives one outcome for each copy.
        time: When the shots ran, as the number of a slice of the run's time. Only the order of
            these numbers has a meaning. They are all 0 if the order is unknown or was not kept.
    """

    setting: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    outcome: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    count: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    passed: Ints = _ONES
    copy: Ints = _ZEROS
    time: Ints = _ZEROS

    @classmethod
    def tally(
        cls,
        setting: Ints,
        outcome: Ints,
        count: Ints | int = 1,
        passed: Ints | int = 1,
        copy: Ints | int = 0,
        time: Ints | int = 0,
    ) -> Counts:
        """Return a table of these rows, in which rows that differ only in `count` are added up.

        Rows with no shots are dropped. The rest are sorted by setting, copy, time, outcome and
        passed.
        """
        columns = np.broadcast_arrays(setting, copy, time, outcome, passed)
        # Packing the five columns into one integer key is much faster than comparing rows.
        shape = [int(column.max(initial=0)) + 1 for column in columns]
        keys, key_index = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
        totals = np.zeros(len(keys), np.int64)
        np.add.at(totals, key_index, count)
        has_shots = totals > 0
        settings, copies, times, outcomes, passes = np.unravel_index(keys[has_shots], shape)
        return cls(settings, outcomes, totals[has_shots], passes, copies, times)

    @property
    def elapsed(self) -> Floats:
        """For each row, the share of all the shots that ran before the middle of its time slice."""
        _, index = np.unique(self.time, return_inverse=True)
        shots = np.bincount(index, self.count)
        return np.asarray(((shots.cumsum() - shots / 2) / shots.sum())[index])

    @classmethod
    def join(cls, parts: Sequence[Counts]) -> Counts:
        """Return the sum of several tables of counts, which must refer to the same settings."""
        tables = [cls(), *parts]  # the empty table makes this work for no parts
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        return cls.tally(*(np.concatenate(column) for column in columns))
