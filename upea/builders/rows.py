"""From the classical bits that a row's circuit returns to the outcomes of its settings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from upea.records.schema import Protocol
from upea.records.tables import Counts, Settings

Histogram = Mapping[int, int]


def tally(
    protocol: Protocol, settings: Settings, rows: Iterable[int], histograms: Sequence[Histogram]
) -> Counts:
    """Return the settings' counts, from each row's histogram. Higher bits are the check's."""
    width, readout = protocol.measured_bits, protocol.readout
    good = frozenset(readout.good if readout else ())

    def outcome(measured: int, row: int, round_: int) -> int:
        if readout is not None:  # a mirrored row reads every bit flipped
            return measured ^ (2**width - 1) * int(settings.mirror[row]) in good
        return int(measured >> round_ * protocol.bits & 2**protocol.bits - 1)

    entries = [
        (row * protocol.rounds + k, outcome(value % 2**width, row, k), count, not value >> width)
        for row, histogram in zip(rows, histograms, strict=True)
        for value, count in histogram.items()
        for k in range(protocol.rounds)
    ]
    return Counts.tally(*np.array(entries, np.int64).reshape(-1, 4).T)
