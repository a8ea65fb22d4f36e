"""Run noisy steps for several shots at once, compiled, each shot in a lane with its own faults.

A row's shots that meet no fault share one lane. One-qubit steps are gathered in a 2×2 matrix a
qubit, and applied only when they must be. Single precision errs far less than any shot can tell.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Complexes, Floats, Ints, Rng
from upea.execution.simulators import device_steps, lanes
from upea.execution.simulators.device_steps import NoisySteps
from upea.execution.simulators.lanes import LANES, load, spread, store
from upea.jit import kernel


class _Batch(NamedTuple):
    """The lanes' working memory.

    `gathered` has four entries a qubit, and `is_mixing` says whether they are more than a phase in
    any lane. `acting` is 1 in the lanes that a step applies to. For each lane, `work` has its row,
    its next fault, its first shot, its number of shots and the mask of its leaked qubits.
    """

    state: Any
    gathered: Any
    turns: Any
    acting: Any
    is_mixing: Any
    work: Ints
    totals: Floats


_ROW, _FAULT, _FIRST, _SHOTS, _LEAKED = range(5)


def sample_bits(noisy: NoisySteps, angles: Floats, shots: int, rng: Rng) -> NDArray[np.uint8]:
    """Return the classical bits, indexed [row, shot, bit], for each row of `angles`."""
    hazards = -np.log1p(-noisy.sizes[:, 0]).cumsum()
    first_faults = hazards.searchsorted(np.sort(rng.exponential(size=(len(angles), shots))))
    is_shared = (first_faults == len(hazards)) & (noisy.steps[:, 0] < device_steps.MEASURE).all()
    starts = np.flatnonzero(~(is_shared & np.pad(is_shared[:, :-1], ((0, 0), (1, 0)))))
    sizes = np.diff(starts, append=is_shared.size)
    work = np.column_stack([starts // shots, first_faults.flat[starts], starts, sizes, 0 * sizes])
    radians = (angles - 2 * np.pi * np.rint(angles / (2 * np.pi))).astype(np.float32, order="C")
    vectors = map(lanes.empty, (2**noisy.qubits, 4 * noisy.qubits, angles.shape[1], 1))
    of_lanes = np.zeros(noisy.qubits, bool), np.zeros((LANES, 5), np.int64)
    batch = _Batch._make([*vectors, *of_lanes, np.zeros(2**noisy.qubits)])
    bits = np.zeros((is_shared.size, len(noisy.misreads)), np.uint8)
    turns, seed = (np.cos(radians), np.sin(radians)), int(rng.integers(2**32))
    _run_all(*noisy[1:7], hazards, *turns, work, seed, batch, bits)
    # Shots were sorted by their first fault, and those of several groups of qubits are joined.
    order = rng.permuted(np.arange(len(bits)).reshape(-1, shots), axis=1)
    return np.asarray(bits[order])


@kernel
def _run_all(
    steps: Ints,
    matrices: Complexes,
    faults: Ints,
    sizes: Floats,
    reads: Ints,
    misreads: Floats,
    hazards: Floats,
    cosines: Any,
    sines: Any,
    all_work: Ints,
    seed: int,
    batch: _Batch,
    bits: Any,
) -> None:
    np.random.seed(seed)  # noqa: NPY002 (Numba keeps this generator for each thread)
    work = batch.work
    for start in range(0, len(all_work), LANES):
        used = min(LANES, len(all_work) - start)
        for lane in range(LANES):
            for column in range(5):
                work[lane, column] = all_work[start + lane % used, column]
            for angle in range(len(batch.turns)):
                batch.turns[angle, 0, lane] = cosines[work[lane, _ROW], angle]
                batch.turns[angle, 1, lane] = sines[work[lane, _ROW], angle]
        for place in range(len(batch.state)):
            store(batch.state, place, spread((place == 0) + 0j))
        for qubit in range(len(batch.is_mixing)):
            _clear(batch, qubit)
        at, has_leaks = 0, False
        while True:
            lane = 0
            for other in range(used):
                lane = other if work[other, _FAULT] < work[lane, _FAULT] else lane
            fault = work[lane, _FAULT]
            stop = faults[fault, 0] if fault < len(faults) else len(steps)
            _advance(batch, steps[at:stop], matrices, misreads, bits, used, has_leaks)
            if fault == len(faults):
                break
            _strike(batch, lane, faults[fault], sizes[fault])
            at, has_leaks = stop, has_leaks or faults[fault, 1] == device_steps.LEAK
            work[lane, _FAULT] = _first_above(hazards, hazards[fault] - math.log(1 - _uniform()))
        for qubit in range(len(batch.is_mixing)):
            _apply_gathered(batch, qubit)
        for lane in range(used):
            _read_all(batch, lane, reads, misreads, bits)


@kernel
def _uniform() -> float:
    return np.random.random()  # noqa: NPY002


@kernel
def _first_above(values: Floats, limit: float) -> int:
    """Numba's own `searchsorted` would double the time to compile."""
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
    batch: _Batch,
    steps: Ints,
    matrices: Complexes,
    misreads: Floats,
    bits: Any,
    used: int,
    has_leaks: bool,
) -> None:
    """A leaked qubit takes no part in two-qubit gates, and reads 1."""
    state, gathered, work = batch.state, batch.gathered, batch.work
    for step in range(len(steps)):
        kind, qubit, other, index = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        condition, at, both = steps[step, 4], 4 * qubit, 1 << qubit | 1 << other
        on = spread(1 + 0j)
        if condition != device_steps.ALWAYS or (has_leaks and qubit != other):
            for lane in range(LANES):
                acts = qubit == other or work[lane, _LEAKED] & both == 0
                if condition != device_steps.ALWAYS:
                    acts &= bits[work[lane, _FIRST], condition >> 1] == condition & 1
                _put(batch.acting, 0, lane, acts + 0j)
            on = load(batch.acting, 0)
        off = spread(1 + 0j) + spread(-1 + 0j) * on
        if kind in (device_steps.DIAGONAL_STEP, device_steps.ANGLE):
            is_angle = kind == device_steps.ANGLE
            turn = load(batch.turns, index) if is_angle else spread(matrices[index, 0])
            for entry in (at + 2, at + 3):
                store(gathered, entry, (on * turn + off) * load(gathered, entry))
        elif kind == device_steps.ONE_QUBIT:
            a, b = on * spread(matrices[index, 0]) + off, on * spread(matrices[index, 1])
            c, d = on * spread(matrices[index, 2]), on * spread(matrices[index, 3]) + off
            for top in (at, at + 1):
                upper, lower = load(gathered, top), load(gathered, top + 2)
                store(gathered, top, a * upper + b * lower)
                store(gathered, top + 2, c * upper + d * lower)
            batch.is_mixing[qubit] = True
        elif kind == device_steps.PAIR_PHASE:
            _apply_gathered(batch, qubit)
            _apply_gathered(batch, other)
            turn, place = on * spread(matrices[index, 0]) + off, both
            while place < len(state):
                store(state, place, turn * load(state, place))
                place = (place + 1) | both
        elif kind == device_steps.TWO_QUBIT:
            for each in (qubit, other):
                batch.is_mixing[each] = True
                _apply_gathered(batch, each)
            low, high, place, matrix = 1 << qubit, 1 << other, both, matrices[index]
            while place < len(state):
                places = (place - both, place - high, place - low, place)
                a, b = load(state, places[0]), load(state, places[1])
                c, d = load(state, places[2]), load(state, places[3])
                for row in range(4):
                    first = spread(matrix[4 * row]) * a + spread(matrix[4 * row + 1]) * b
                    mixed = first + spread(matrix[4 * row + 2]) * c
                    mixed = mixed + spread(matrix[4 * row + 3]) * d
                    store(state, places[row], on * mixed + off * load(state, places[row]))
                place = (place + 1) | both
        else:
            _apply_gathered(batch, qubit)
            for lane in range(used):
                zero, one = _populations(state, lane, qubit)
                is_one = _uniform() * (zero + one) < one
                _project(
                    batch, lane, qubit, is_one, one if is_one else zero, kind == device_steps.RESET
                )
                if kind == device_steps.MEASURE:
                    is_one = is_one or work[lane, _LEAKED] >> qubit & 1 == 1
                    bits[work[lane, _FIRST], index] = is_one != (_uniform() < misreads[index])


@kernel
def _apply_gathered(batch: _Batch, qubit: int) -> None:
    """Phases alone stay gathered, since they commute with all that can follow."""
    if not batch.is_mixing[qubit]:
        return
    state, gathered, bit = batch.state, batch.gathered, 1 << qubit
    a, b = load(gathered, 4 * qubit), load(gathered, 4 * qubit + 1)
    c, d = load(gathered, 4 * qubit + 2), load(gathered, 4 * qubit + 3)
    place = bit
    while place < len(state):
        zero, one = load(state, place - bit), load(state, place)
        store(state, place - bit, a * zero + b * one)
        store(state, place, c * zero + d * one)
        place = (place + 1) | bit
    _clear(batch, qubit)


@kernel
def _clear(batch: _Batch, qubit: int) -> None:
    for entry in range(4):
        store(batch.gathered, 4 * qubit + entry, spread((entry % 3 == 0) + 0j))
    batch.is_mixing[qubit] = False


@kernel
def _put(array: Any, entry: int, lane: int, value: complex) -> None:
    array[entry, 0, lane], array[entry, 1, lane] = value.real, value.imag


@kernel
def _get(array: Any, entry: int, lane: int) -> complex:
    return complex(array[entry, 0, lane], array[entry, 1, lane])


@kernel
def _populations(state: Any, lane: int, qubit: int) -> tuple[float, float]:
    zero = one = 0.0
    for place in range(len(state)):
        chance = state[place, 0, lane] ** 2 + state[place, 1, lane] ** 2
        zero, one = (zero, one + chance) if place >> qubit & 1 else (zero + chance, one)
    return zero, one


@kernel
def _project(batch: _Batch, lane: int, qubit: int, value: bool, chance: float, reset: bool) -> None:
    """Keep the part of a lane's state in which the qubit has that value."""
    kept = (1 if reset else 3) if value else 0
    for entry in range(4):
        _put(batch.gathered, 4 * qubit + entry, lane, complex((entry == kept) / math.sqrt(chance)))
    batch.is_mixing[qubit] = True


@kernel
def _strike(batch: _Batch, lane: int, fault: Ints, sizes: Floats) -> None:
    kind, qubit, gathered = fault[1], fault[2], batch.gathered
    if kind == device_steps.LEAK:
        batch.work[lane, _LEAKED] |= 1 << fault[2 + (_uniform() < 0.5)]
    elif kind == device_steps.DECAY:
        _apply_gathered(batch, qubit)
        zero, one = _populations(batch.state, lane, qubit)
        if _uniform() * (zero + one) < sizes[1] * one:
            _project(batch, lane, qubit, True, one, True)
        else:
            phase = _get(gathered, 4 * qubit + 3, lane)
            norm = zero + sizes[2] ** 2 * one
            _project(batch, lane, qubit, False, norm, False)
            _put(gathered, 4 * qubit + 3, lane, phase * sizes[2] / math.sqrt(norm))
    else:
        paulis = 1 + int(_uniform() * (3 if kind == device_steps.PAULI else 15))
        for each in (qubit, fault[3]):
            for top in (4 * each, 4 * each + 1):
                upper, lower = _get(gathered, top, lane), _get(gathered, top + 2, lane)
                upper, lower = (lower, upper) if paulis & 1 else (upper, lower)
                _put(gathered, top, lane, upper)
                _put(gathered, top + 2, lane, -lower if paulis & 2 else lower)
            batch.is_mixing[each] = True
            paulis >>= 2


@kernel
def _read_all(batch: _Batch, lane: int, reads: Ints, misreads: Floats, bits: Any) -> None:
    state, work, total = batch.state, batch.work[lane], 0.0
    for place in range(len(state)):
        total += state[place, 0, lane] ** 2 + state[place, 1, lane] ** 2
        batch.totals[place] = total
    for shot in range(work[_FIRST], work[_FIRST] + work[_SHOTS]):
        found = _first_above(batch.totals, total * _uniform()) | work[_LEAKED]
        for read in range(len(reads)):
            qubit, bit = reads[read, 0], reads[read, 1]
            bits[shot, bit] = (found >> qubit & 1) != (_uniform() < misreads[bit])
