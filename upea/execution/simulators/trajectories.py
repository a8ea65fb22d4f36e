"""Run noisy steps shot by shot, compiled. Shots share one state until their first fault.

One-qubit steps are gathered in a 2×2 matrix a qubit, and applied only when they must be.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Complexes, Floats, Ints
from upea.execution.simulators.device_steps import (
    ALWAYS,
    ANGLE,
    DECAY,
    DIAGONAL_STEP,
    LEAK,
    MEASURE,
    ONE_QUBIT,
    PAIR_PHASE,
    PAULI,
    RESET,
    TWO_QUBIT,
    NoisySteps,
)
from upea.jit import kernel


def sample_bits(noisy: NoisySteps, angles: Floats, shots: int, seeds: Ints) -> NDArray[np.uint8]:
    """Return the classical bits, indexed [row, shot, bit], for each row of `angles`."""
    bits = np.zeros((len(seeds), shots, len(noisy.misreads)), np.uint8)
    hazards = -np.log1p(-noisy.sizes[:, 0]).cumsum()
    random_steps = np.flatnonzero(noisy.steps[:, 0] >= MEASURE)
    shared = int(random_steps[0]) if len(random_steps) else len(noisy.steps)
    turns = np.ascontiguousarray(np.exp(1j * angles))
    # A state's last entries are each qubit's gathered matrix.
    clean, state = np.empty((2, 2**noisy.qubits + 4 * noisy.qubits), complex)
    _run_rows(*noisy[:7], hazards, shared, turns, seeds, clean, state, bits)
    return bits


@kernel
def _run_rows(
    qubits: int,
    steps: Ints,
    matrices: Complexes,
    faults: Ints,
    sizes: Floats,
    reads: Ints,
    misreads: Floats,
    hazards: Floats,
    shared: int,
    turns: Complexes,
    seeds: Ints,
    clean: Complexes,
    state: Complexes,
    bits: Any,
) -> None:
    size, shots = 1 << qubits, bits.shape[1]
    for row in range(len(seeds)):
        np.random.seed(seeds[row])  # noqa: NPY002 (Numba keeps this generator for each thread)
        for index in range(len(clean)):
            clean[index] = index == 0 or (index >= size and (index - size) % 4 in (0, 3))
        reached, luck = 0, 0.0
        for shot in range(shots):
            # Exponential variates in rising order, so the shared state only ever moves on.
            luck -= math.log(1 - _uniform()) / (shots - shot)
            fault, out = _first_above(hazards, luck), bits[row, shot]
            at = min(faults[fault, 0], shared) if fault < len(faults) else shared
            _advance(clean, size, steps, reached, at, matrices, turns[row], misreads, out, 0)
            reached = at
            if fault == len(faults) and at == len(steps):
                _read_all(clean, size, reads, misreads, out, 0)
                continue
            for index in range(len(clean)):
                state[index] = clean[index]
            leaked = 0
            while True:
                stop = faults[fault, 0] if fault < len(faults) else len(steps)
                _advance(state, size, steps, at, stop, matrices, turns[row], misreads, out, leaked)
                if fault == len(faults):
                    break
                if faults[fault, 1] == LEAK:
                    leaked |= 1 << faults[fault, 2 + (_uniform() < 0.5)]
                else:
                    _strike(state, size, faults[fault], sizes[fault])
                at, fault = stop, _first_above(hazards, hazards[fault] - math.log(1 - _uniform()))
            _read_all(state, size, reads, misreads, out, leaked)


@kernel
def _uniform() -> float:
    return np.random.random()  # noqa: NPY002


@kernel
def _first_above(values: Floats, limit: float) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[middle] > limit:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _advance(
    state: Complexes,
    size: int,
    steps: Ints,
    start: int,
    stop: int,
    matrices: Complexes,
    turns: Complexes,
    misreads: Floats,
    bits: Any,
    leaked: int,
) -> None:
    """A qubit in the mask `leaked` takes no part in two-qubit gates, and reads 1."""
    for step in range(start, stop):
        kind, qubit, other, index = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        condition, at = steps[step, 4], size + 4 * qubit
        if condition != ALWAYS and bits[condition >> 1] != condition & 1:
            continue
        if qubit != other and leaked & (1 << qubit | 1 << other):
            continue
        if kind in (DIAGONAL_STEP, ANGLE):
            turn = turns[index] if kind == ANGLE else matrices[index, 0]
            state[at + 2] *= turn
            state[at + 3] *= turn
        elif kind == ONE_QUBIT:
            for top in (at, at + 1):
                upper, lower = state[top], state[top + 2]
                state[top] = matrices[index, 0] * upper + matrices[index, 1] * lower
                state[top + 2] = matrices[index, 2] * upper + matrices[index, 3] * lower
        elif kind == PAIR_PHASE:
            for each in (qubit, other):
                if state[size + 4 * each + 1] != 0 or state[size + 4 * each + 2] != 0:
                    _apply_gathered(state, size, each)
            both, turn = 1 << qubit | 1 << other, matrices[index, 0]
            place = both
            while place < size:
                state[np.uint64(place)] *= turn
                place = (place + 1) | both
        elif kind == TWO_QUBIT:
            _apply_pair(state, size, qubit, other, matrices[index])
        else:
            one = _uniform() < _population(state, size, qubit)
            state[at], state[at + 3] = not one, one and kind == MEASURE
            state[at + 1] = one and kind == RESET
            _normalise(state, size, qubit)
            if kind == MEASURE:
                bits[index] = (one or leaked >> qubit & 1 == 1) != (_uniform() < misreads[index])


@kernel
def _apply_gathered(state: Complexes, size: int, qubit: int) -> None:
    at, bit = size + 4 * qubit, 1 << qubit
    a, b, c, d = state[at], state[at + 1], state[at + 2], state[at + 3]
    place = bit
    while place < size:
        # Unsigned indices spare Numba's test for negative ones.
        low, high = np.uint64(place - bit), np.uint64(place)
        zero, one = state[low], state[high]
        state[low], state[high] = a * zero + b * one, c * zero + d * one
        place = (place + 1) | bit
    state[at], state[at + 1], state[at + 2], state[at + 3] = 1, 0, 0, 1


@kernel
def _apply_pair(state: Complexes, size: int, qubit: int, other: int, matrix: Complexes) -> None:
    _apply_gathered(state, size, qubit)
    _apply_gathered(state, size, other)
    low, high = 1 << qubit, 1 << other
    for base in range(size):
        if not base & (low | high):
            places = (base, base | low, base | high, base | low | high)
            a, b, c, d = state[places[0]], state[places[1]], state[places[2]], state[places[3]]
            for row in range(4):
                k = 4 * row
                state[places[row]] = (
                    matrix[k] * a + matrix[k + 1] * b + matrix[k + 2] * c + matrix[k + 3] * d
                )


@kernel
def _population(state: Complexes, size: int, qubit: int) -> float:
    """Return the chance that a qubit is 1."""
    _apply_gathered(state, size, qubit)
    total = 0.0
    for place in range(size):
        if place >> qubit & 1:
            total += state[place].real ** 2 + state[place].imag ** 2
    return total


@kernel
def _normalise(state: Complexes, size: int, qubit: int) -> None:
    _apply_gathered(state, size, qubit)
    total = 0.0
    for place in range(size):
        total += state[place].real ** 2 + state[place].imag ** 2
    factor = 1 / math.sqrt(total)
    for place in range(size):
        state[place] *= factor


@kernel
def _strike(state: Complexes, size: int, fault: Ints, sizes: Floats) -> None:
    kind, qubit = fault[1], fault[2]
    at = size + 4 * qubit
    if kind == DECAY:
        jumps = _uniform() < sizes[1] * _population(state, size, qubit)
        state[at], state[at + 1], state[at + 3] = not jumps, jumps, 0.0 if jumps else sizes[2]
        _normalise(state, size, qubit)
        return
    paulis = 1 + int(_uniform() * (3 if kind == PAULI else 15))
    for each in (qubit, fault[3]):
        for top in (size + 4 * each, size + 4 * each + 1):
            if paulis & 1:
                state[top], state[top + 2] = state[top + 2], state[top]
            if paulis & 2:
                state[top + 2] *= -1
        paulis >>= 2


@kernel
def _read_all(
    state: Complexes, size: int, reads: Ints, misreads: Floats, bits: Any, leaked: int
) -> None:
    for qubit in range((len(state) - size) // 4):
        at = size + 4 * qubit
        if state[at + 1] != 0 or state[at + 2] != 0:
            _apply_gathered(state, size, qubit)
    left, found = _uniform(), 0
    for place in range(size):
        chance = state[place].real ** 2 + state[place].imag ** 2
        found = place if chance > 0 else found
        left -= chance
        if left < 0:
            break
    for read in range(len(reads)):
        qubit, bit = reads[read, 0], reads[read, 1]
        bits[bit] = ((found | leaked) >> qubit & 1) != (_uniform() < misreads[bit])
