"""From the classical bits that a row's circuit returns to the outcomes of its settings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from upea.records.schema import Protocol
from upea.records.tables import Counts, Settings

Histogram = Mapping[int, int]


def tally(
    protocol: Protocol,
    settings: Settings,
    rows: Iterable[int],
    histograms: Sequence[Histogram],
    copies: int = 1,
) -> Counts:
    """Return the settings' counts, from each row's histogram.

    Higher bits are the check's. Copies take the bits in turn, so bit n is of copy n % copies.
    """
    width, rounds, readout = protocol.measured_bits, protocol.rounds, protocol.readout
    values = [int(value) for histogram in histograms for value in histogram]
    counts = np.array([count for each in histograms for count in each.values()], np.int64)
    row = np.array(list(rows), np.int64).repeat([len(each) for each in histograms])
    length = copies * max(width, -(-max(values, default=0).bit_length() // copies))
    size = -(-length // 8)
    packed = np.frombuffer(b"".join(x.to_bytes(size, "little") for x in values), np.uint8)
    bits = np.unpackbits(packed.reshape(-1, size), axis=1, count=length, bitorder="little")
    bits = bits.reshape(len(values), length // copies, copies).transpose(0, 2, 1)
    digits = bits[..., :width].reshape(len(values), copies, rounds, width // rounds)
    outcomes = digits @ (1 << np.arange(width // rounds))  # indexed [entry, copy, round]
    if readout is not None:  # a mirrored row reads every bit flipped
        flips = (2**width - 1) * settings.mirror[row, None, None]
        outcomes = np.isin(outcomes ^ flips, readout.good).astype(np.int64)
    columns = (
        row[:, None, None] * rounds + np.arange(rounds),
        outcomes,
        counts[:, None, None],
        1 - bits[..., width:].max(axis=-1, initial=0, keepdims=True),
        np.arange(copies)[:, None],
    )
    return Counts.tally(*(column.ravel() for column in np.broadcast_arrays(*columns)))
