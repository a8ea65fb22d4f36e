"""Search for a short walk of neighbouring two-qubit gates that brings each Pauli to one qubit.

A rotation about a Pauli on one qubit costs no two-qubit gate, so terms share all the gates of the
walk. The search keeps a beam of the most promising walks. A Pauli is two masks of bits, x and z,
and a letter is x + 2z.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from upea.arrays import Floats, Ints

MAX_WALK_QUBITS = 62
# Walks times moves times terms, in one step of the search.
_NUMBERS_A_STEP = 2**16
_MAX_BEAM = 96
# What a term that is still to do counts for, beside 1: so much, times a root of its distance.
_DISTANCE_WEIGHT, _DISTANCE_POWER = 0.9, 0.7


class Move(NamedTuple):
    """CZ between the letter `ours` on the first qubit and `theirs` on the second."""

    first: int
    second: int
    ours: int
    theirs: int


def moved(x: Ints, z: Ints, move: Sequence[Any] | Ints) -> tuple[Ints, Ints]:
    """Return Paulis after a move, whose four parts may be arrays."""
    first, second, ours, theirs = move
    here = (x >> first & ours >> 1 ^ z >> first & ours) & 1
    there = (x >> second & theirs >> 1 ^ z >> second & theirs) & 1
    return (
        x ^ (here & theirs) << second ^ (there & ours) << first,
        z ^ (here & theirs >> 1) << second ^ (there & ours >> 1) << first,
    )


def distances(support: Ints, *, on_a_line: bool) -> Ints:
    """Return the gates that bring a Pauli on these qubits down to one."""
    weights = np.bitwise_count(support).astype(np.int64)
    if not on_a_line:
        return np.maximum(weights - 1, 0)
    filled = support // np.maximum(support & -support, 1)
    spans = np.frexp(filled | 1)[1]
    return np.asarray(np.minimum(2 * spans - weights - 1, 128 * weights))


def shortest_walks(
    x: Ints, z: Ints, head_starts: Floats, qubits: int, *, on_a_line: bool
) -> list[tuple[int, list[Move]]]:
    """Return walks of one length, each with the start (a row of `x` and `z`) that it takes."""
    pairs = [(a, b) for b in range(qubits) for a in range(b) if not on_a_line or a == b - 1]
    moves = np.array([(*pair, a, b) for pair in pairs for a in (1, 2, 3) for b in (1, 2, 3)])
    width = int(np.clip(_NUMBERS_A_STEP // (len(moves) * x.shape[1]), 2, _MAX_BEAM))
    costs = np.append(0, 1 + _DISTANCE_WEIGHT * np.arange(1, 256) ** _DISTANCE_POWER)
    salt = np.random.default_rng(0).integers(1, 2**62, (2, x.shape[1]))
    walks: list[tuple[int, list[Move]]] = [(start, []) for start in range(len(x))]
    parents, choices = np.arange(len(x)), np.full(len(x), -1)
    while True:
        gaps = distances(x | z, on_a_line=on_a_line)
        left = np.count_nonzero(gaps, axis=1)
        ranked = np.argsort(costs[gaps].sum(axis=1) + head_starts, kind="stable")[: 8 * width]
        if not left.min():
            ranked = np.flatnonzero(left == 0)[np.argsort(head_starts[left == 0], kind="stable")]
        else:
            # The walk that is nearest to its next term can always come nearer, so the search ends.
            nearest = np.where(gaps, gaps, 255).min(axis=1)
            ranked = np.append(np.argmin(256 * left + nearest), ranked)
        x, z = (each[ranked] * (gaps[ranked] > 0) for each in (x, z))
        distinct = np.sort(np.unique(x @ salt[0] + z @ salt[1], return_index=True)[1])
        distinct = distinct[:width] if left.min() else np.arange(min(len(ranked), _MAX_BEAM))
        x, z, kept = x[distinct], z[distinct], ranked[distinct]
        walks = [
            (walks[parent][0], walks[parent][1] + [Move(*moves[move].tolist())] * (move >= 0))
            for parent, move in zip(parents[kept].tolist(), choices[kept].tolist(), strict=True)
        ]
        if not left.min():
            return walks
        alive = (x | z).any(axis=0)
        x, z = moved(x[:, None, alive], z[:, None, alive], moves.T[:, :, None])
        x, z, salt = x.reshape(-1, x.shape[-1]), z.reshape(-1, z.shape[-1]), salt[:, alive]
        parents, choices = np.divmod(np.arange(len(x)), len(moves))
        head_starts = head_starts[kept][parents]
