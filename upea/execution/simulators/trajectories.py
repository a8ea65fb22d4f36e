"""Sample shots of a noisy circuit by the quantum-trajectory method, in code compiled by Numba.

The input is a `NoisySteps`, whose fields document the tables used here. Its *steps* happen in every
shot. Its *faults* are random errors, each with a fixed probability and a fixed position among the
steps. A *trajectory* is a state vector taken through the steps with one random choice of faults.

Four things make this fast:
- Sixteen trajectories run at once, one in each SIMD *lane*. A *lane array* is indexed [entry, real
  or imaginary part, lane]. `load` and `store` move one entry for all lanes, and `broadcast` puts
  one number in all lanes. Single precision is used, as its error is far below the shot noise.
- Faults are not drawn one by one. The *hazard* of a fault with probability p is -log(1 - p). The
  next fault is the first at which the summed hazards exceed an exponential random number.
- The shots of one row of parameter values that have no fault share a single trajectory.
- One-qubit steps are multiplied into a 2×2 *pending matrix* for each qubit, which is applied to the
  state vector only when another operation requires it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from upea.arrays import Complexes, Floats, Ints, Rng
from upea.execution.simulators import device_steps, lanes
from upea.execution.simulators.device_steps import NoisySteps
from upea.execution.simulators.lanes import LANES, broadcast, load, store
from upea.jit import kernel

# The columns of a table of trajectories.
_ROW = 0  # the row of parameter values that the trajectory uses
_NEXT_FAULT = 1  # the index of its next fault, or the number of faults if none is left
_FIRST_SHOT = 2  # the index of its first shot, counted through all the rows
_NUM_SHOTS = 3  # how many shots are sampled from its final state
_LEAKED = 4  # a bit mask of its qubits that have leaked out of the levels 0 and 1
_NUM_COLUMNS = 5


class _Batch(NamedTuple):
    """The working memory for the 16 trajectories that run at once."""

    # A lane array with an entry for each basis state: the state vectors.
    state: Any
    # A lane array with the pending matrices. Qubit q's has the entries 4q to 4q + 3, row by row.
    pending: Any
    # A lane array with exp(i·angle) for each parameter.
    phase_factors: Any
    # A lane array of one entry: 1 in the lanes that the current step applies to, and 0 elsewhere.
    lane_mask: Any
    # For each qubit, whether its pending matrix may be more than diag(1, phase) in some lane.
    must_flush: Any
    # The table of trajectories, with a row for each lane.
    trajectories: Ints
    # Scratch space for the cumulative probabilities of one lane's basis states.
    cumulative: Floats


def sample_bits(noisy: NoisySteps, angles: Floats, shots: int, rng: Rng) -> NDArray[np.uint8]:
    """Return the measured classical bits, indexed [row, shot, bit].

    `angles` holds the values of the parameters in radians, indexed [row, parameter]. Each row is
    run for `shots` shots.
    """
    num_rows, num_parameters = angles.shape
    cumulative_hazards = -np.log1p(-noisy.fault_parameters[:, 0]).cumsum()
    trajectories = _draw_trajectories(noisy, cumulative_hazards, num_rows, shots, rng)
    # Reduce the angles to [-π, π] first, since single precision would spoil a large angle.
    radians = (angles - 2 * np.pi * np.rint(angles / (2 * np.pi))).astype(np.float32, order="C")
    batch = _Batch(
        state=lanes.empty(2**noisy.qubits),
        pending=lanes.empty(4 * noisy.qubits),
        phase_factors=lanes.empty(num_parameters),
        lane_mask=lanes.empty(1),
        must_flush=np.zeros(noisy.qubits, bool),
        trajectories=np.zeros((LANES, _NUM_COLUMNS), np.int64),
        cumulative=np.zeros(2**noisy.qubits),
    )
    bits = np.zeros((num_rows * shots, len(noisy.readout_errors)), np.uint8)
    _run_trajectories(
        steps=noisy.steps,
        matrices=noisy.matrices,
        faults=noisy.faults,
        fault_parameters=noisy.fault_parameters,
        final_measurements=noisy.final_measurements,
        readout_errors=noisy.readout_errors,
        cumulative_hazards=cumulative_hazards,
        cosines=np.cos(radians),
        sines=np.sin(radians),
        all_trajectories=trajectories,
        seed=int(rng.integers(2**32)),
        batch=batch,
        bits=bits,
    )
    # Each row's shots are sorted by their first fault. They are shuffled, or else the caller would
    # correlate the faults of independent groups of qubits when it joins their bits.
    order = rng.permuted(np.arange(len(bits)).reshape(-1, shots), axis=1)
    return np.asarray(bits[order])


def _draw_trajectories(
    noisy: NoisySteps, cumulative_hazards: Floats, num_rows: int, shots: int, rng: Rng
) -> Ints:
    """Draw every shot's first fault, and return the table of trajectories that covers all shots.

    Each row's shots are sorted by their first fault, so those with no fault come last. These share
    one trajectory, unless a mid-circuit measurement or reset can make them differ.
    """
    thresholds = np.sort(rng.exponential(size=(num_rows, shots)))
    first_faults = cumulative_hazards.searchsorted(thresholds)
    is_unitary = (noisy.steps[:, 0] < device_steps.MEASURE).all()
    can_share = (first_faults == len(cumulative_hazards)) & is_unitary
    previous_can_share = np.pad(can_share[:, :-1], ((0, 0), (1, 0)))
    first_shots = np.flatnonzero(~(can_share & previous_can_share))

    trajectories = np.zeros((len(first_shots), _NUM_COLUMNS), np.int64)
    trajectories[:, _ROW] = first_shots // shots
    trajectories[:, _NEXT_FAULT] = first_faults.flat[first_shots]
    trajectories[:, _FIRST_SHOT] = first_shots
    trajectories[:, _NUM_SHOTS] = np.diff(first_shots, append=num_rows * shots)
    return trajectories


@kernel
def _run_trajectories(
    steps: Ints,
    matrices: Complexes,
    faults: Ints,
    fault_parameters: Floats,
    final_measurements: Ints,
    readout_errors: Floats,
    cumulative_hazards: Floats,
    cosines: Any,
    sines: Any,
    all_trajectories: Ints,
    seed: int,
    batch: _Batch,
    bits: Any,
) -> None:
    """Simulate all trajectories, 16 at a time, and write their outcomes to `bits` [shot, bit].

    All lanes advance together up to the earliest fault in any of them. That fault is applied to its
    own lane, the lane's next fault is drawn, and so on to the end of the steps. `cosines` and
    `sines` are those of the parameters' values, indexed [row, parameter].
    """
    np.random.seed(seed)  # noqa: NPY002 (Numba keeps this generator for each thread)
    trajectories = batch.trajectories
    num_qubits = len(batch.must_flush)
    for start in range(0, len(all_trajectories), LANES):
        # Load the next trajectories. Spare lanes repeat them, and their results are ignored.
        used_lanes = min(LANES, len(all_trajectories) - start)
        for lane in range(LANES):
            for column in range(_NUM_COLUMNS):
                trajectories[lane, column] = all_trajectories[start + lane % used_lanes, column]
            row = trajectories[lane, _ROW]
            for parameter in range(len(batch.phase_factors)):
                batch.phase_factors[parameter, 0, lane] = cosines[row, parameter]
                batch.phase_factors[parameter, 1, lane] = sines[row, parameter]

        # Start every lane in |0...0⟩.
        for basis in range(len(batch.state)):
            store(batch.state, basis, broadcast(1 + 0j if basis == 0 else 0j))
        for qubit in range(num_qubits):
            _clear_pending(batch, qubit)

        position = 0
        has_leaks = False
        while True:
            lane = 0  # the lane whose next fault comes first
            for other in range(used_lanes):
                if trajectories[other, _NEXT_FAULT] < trajectories[lane, _NEXT_FAULT]:
                    lane = other
            fault = trajectories[lane, _NEXT_FAULT]
            stop = faults[fault, 0] if fault < len(faults) else len(steps)
            _apply_steps(
                batch, steps[position:stop], matrices, readout_errors, bits, used_lanes, has_leaks
            )
            if fault == len(faults):
                break
            position = stop
            _apply_fault(batch, lane, faults[fault], fault_parameters[fault])
            has_leaks = has_leaks or faults[fault, 1] == device_steps.LEAK
            threshold = cumulative_hazards[fault] - math.log(1 - _uniform())
            trajectories[lane, _NEXT_FAULT] = _first_above(cumulative_hazards, threshold)

        for qubit in range(num_qubits):
            _flush_pending(batch, qubit)
        for lane in range(used_lanes):
            _sample_final_measurements(batch, lane, final_measurements, readout_errors, bits)


@kernel
def _uniform() -> float:
    """Return a random number in [0, 1) from this thread's generator in Numba."""
    return np.random.random()  # noqa: NPY002


@kernel
def _first_above(values: Floats, limit: float) -> int:
    """Return the index of the first of the sorted values above `limit`, or their number if none is.

    Numba's own `searchsorted` would double the time that this module takes to compile.
    """
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[middle] > limit:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _apply_steps(
    batch: _Batch,
    steps: Ints,
    matrices: Complexes,
    readout_errors: Floats,
    bits: Any,
    used_lanes: int,
    has_leaks: bool,
) -> None:
    """Apply a run of steps to all lanes. Mid-circuit measurements are written to `bits`.

    A gate is skipped in a lane where its classical condition fails, and a two-qubit gate also where
    one of its qubits has leaked. To avoid branching, a gate G is applied as on·G + off·I, where
    `on` is 1 in the lanes that take the gate and 0 in the others, and `off` is 1 - on.

    This is the simulator's inner loop, so the gates are written out here and not called.
    """
    state, pending, trajectories = batch.state, batch.pending, batch.trajectories
    for step in range(len(steps)):
        kind = steps[step, 0]
        qubit = steps[step, 1]
        other = steps[step, 2]  # the same as `qubit` in a one-qubit step
        index = steps[step, 3]
        condition = steps[step, 4]
        first_entry = 4 * qubit  # where the qubit's pending matrix starts
        both_bits = (1 << qubit) | (1 << other)

        on = broadcast(1 + 0j)
        if condition != device_steps.ALWAYS or (has_leaks and qubit != other):
            for lane in range(LANES):
                applies = qubit == other or (trajectories[lane, _LEAKED] & both_bits) == 0
                if condition != device_steps.ALWAYS:
                    bit, required_value = condition >> 1, condition & 1
                    applies &= bits[trajectories[lane, _FIRST_SHOT], bit] == required_value
                _set_in_lane(batch.lane_mask, 0, lane, applies + 0j)
            on = load(batch.lane_mask, 0)
        off = broadcast(1 + 0j) + broadcast(-1 + 0j) * on

        if kind in (device_steps.DIAGONAL_STEP, device_steps.ANGLE):
            # A phase on |1⟩ multiplies the lower row of the pending matrix.
            if kind == device_steps.ANGLE:
                phase = load(batch.phase_factors, index)
            else:
                phase = broadcast(matrices[index, 0])
            for entry in (first_entry + 2, first_entry + 3):
                store(pending, entry, (on * phase + off) * load(pending, entry))

        elif kind == device_steps.ONE_QUBIT:
            # Multiply each column of the pending matrix by the gate [[a, b], [c, d]].
            a = on * broadcast(matrices[index, 0]) + off
            b = on * broadcast(matrices[index, 1])
            c = on * broadcast(matrices[index, 2])
            d = on * broadcast(matrices[index, 3]) + off
            for top in (first_entry, first_entry + 1):
                upper, lower = load(pending, top), load(pending, top + 2)
                store(pending, top, a * upper + b * lower)
                store(pending, top + 2, c * upper + d * lower)
            batch.must_flush[qubit] = True

        elif kind == device_steps.PAIR_PHASE:
            _flush_pending(batch, qubit)
            _flush_pending(batch, other)
            phase = on * broadcast(matrices[index, 0]) + off
            basis = both_bits
            while basis < len(state):
                store(state, basis, phase * load(state, basis))
                basis = (basis + 1) | both_bits  # the next basis state with both qubits at 1

        elif kind == device_steps.TWO_QUBIT:
            # A general gate does not commute with pending phases, so those are applied too.
            for each in (qubit, other):
                batch.must_flush[each] = True
                _flush_pending(batch, each)
            matrix = matrices[index]
            qubit_bit, other_bit = 1 << qubit, 1 << other
            basis = both_bits
            while basis < len(state):
                # The four basis states that the gate mixes, in the order of its matrix.
                block = (basis - both_bits, basis - other_bit, basis - qubit_bit, basis)
                a, b = load(state, block[0]), load(state, block[1])
                c, d = load(state, block[2]), load(state, block[3])
                for row in range(4):
                    total = broadcast(matrix[4 * row]) * a + broadcast(matrix[4 * row + 1]) * b
                    total = total + broadcast(matrix[4 * row + 2]) * c
                    total = total + broadcast(matrix[4 * row + 3]) * d
                    store(state, block[row], on * total + off * load(state, block[row]))
                basis = (basis + 1) | both_bits

        else:
            # MEASURE and RESET both collapse the qubit, with a random outcome in each lane.
            _flush_pending(batch, qubit)
            is_reset = kind == device_steps.RESET
            for lane in range(used_lanes):
                zero, one = _populations(state, lane, qubit)
                is_one = _uniform() * (zero + one) < one
                _project(batch, lane, qubit, is_one, one if is_one else zero, is_reset)
                if kind == device_steps.MEASURE:
                    has_leaked = (trajectories[lane, _LEAKED] >> qubit) & 1 == 1
                    reads_one = is_one or has_leaked
                    is_misread = _uniform() < readout_errors[index]
                    bits[trajectories[lane, _FIRST_SHOT], index] = reads_one != is_misread


@kernel
def _flush_pending(batch: _Batch, qubit: int) -> None:
    """Apply a qubit's pending matrix to the state vectors, and reset that matrix to the identity.

    A matrix that is only a phase stays pending. It commutes with two-qubit phases, and does not
    change the probabilities of a measurement.
    """
    if not batch.must_flush[qubit]:
        return
    state, pending = batch.state, batch.pending
    a, b = load(pending, 4 * qubit), load(pending, 4 * qubit + 1)
    c, d = load(pending, 4 * qubit + 2), load(pending, 4 * qubit + 3)
    bit = 1 << qubit
    basis = bit
    while basis < len(state):
        zero, one = load(state, basis - bit), load(state, basis)
        store(state, basis - bit, a * zero + b * one)
        store(state, basis, c * zero + d * one)
        basis = (basis + 1) | bit  # the next basis state with the qubit at 1
    _clear_pending(batch, qubit)


@kernel
def _clear_pending(batch: _Batch, qubit: int) -> None:
    """Set a qubit's pending matrix to the identity, in all lanes."""
    for entry in range(4):
        is_on_diagonal = entry == 0 or entry == 3
        store(batch.pending, 4 * qubit + entry, broadcast(1 + 0j if is_on_diagonal else 0j))
    batch.must_flush[qubit] = False


@kernel
def _set_in_lane(array: Any, entry: int, lane: int, value: complex) -> None:
    """Write one complex number to a lane array."""
    array[entry, 0, lane] = value.real
    array[entry, 1, lane] = value.imag


@kernel
def _get_in_lane(array: Any, entry: int, lane: int) -> complex:
    """Read one complex number from a lane array."""
    return complex(array[entry, 0, lane], array[entry, 1, lane])


@kernel
def _populations(state: Any, lane: int, qubit: int) -> tuple[float, float]:
    """Return the squared norms of the parts of a lane's state with the qubit at 0 and at 1."""
    zero = one = 0.0
    for basis in range(len(state)):
        probability = state[basis, 0, lane] ** 2 + state[basis, 1, lane] ** 2
        if basis >> qubit & 1:
            one += probability
        else:
            zero += probability
    return zero, one


@kernel
def _project(
    batch: _Batch, lane: int, qubit: int, value: bool, squared_norm: float, reset: bool
) -> None:
    """In one lane, project a qubit onto |value⟩ and divide the state by √squared_norm.

    With `reset`, the qubit is then set to |0⟩. The operator replaces the qubit's pending matrix, so
    the caller must have flushed that matrix.
    """
    if not value:
        nonzero_entry = 0  # |0⟩⟨0|
    elif reset:
        nonzero_entry = 1  # |0⟩⟨1|
    else:
        nonzero_entry = 3  # |1⟩⟨1|
    for entry in range(4):
        element = (1.0 if entry == nonzero_entry else 0.0) / math.sqrt(squared_norm)
        _set_in_lane(batch.pending, 4 * qubit + entry, lane, complex(element))
    batch.must_flush[qubit] = True


@kernel
def _apply_fault(batch: _Batch, lane: int, fault: Ints, parameters: Floats) -> None:
    """Apply a fault to one lane, given its rows of `faults` and of `fault_parameters`."""
    kind, qubit, other = fault[1], fault[2], fault[3]
    pending = batch.pending
    if kind == device_steps.LEAK:
        leaked_qubit = other if _uniform() < 0.5 else qubit
        batch.trajectories[lane, _LEAKED] |= 1 << leaked_qubit
    elif kind == device_steps.DECAY:
        # Choose between the Kraus operators √jump·|0⟩⟨1| and diag(1, factor), and normalise.
        jump, factor = parameters[1], parameters[2]
        _flush_pending(batch, qubit)
        zero, one = _populations(batch.state, lane, qubit)
        if _uniform() * (zero + one) < jump * one:
            _project(batch, lane, qubit, True, one, True)
        else:
            # The projection writes the operator's upper entry, and the lower one is added after.
            pending_phase = _get_in_lane(pending, 4 * qubit + 3, lane)
            squared_norm = zero + factor**2 * one
            _project(batch, lane, qubit, False, squared_norm, False)
            lower_entry = pending_phase * factor / math.sqrt(squared_norm)
            _set_in_lane(pending, 4 * qubit + 3, lane, lower_entry)
    else:
        # A random Pauli other than the identity, coded as two bits for each qubit: X, and then Z.
        # For a one-qubit fault, the second pass of the loop finds no bits left and does nothing.
        num_paulis = 3 if kind == device_steps.PAULI else 15
        code = 1 + int(_uniform() * num_paulis)
        for each in (qubit, other):
            for top in (4 * each, 4 * each + 1):
                upper = _get_in_lane(pending, top, lane)
                lower = _get_in_lane(pending, top + 2, lane)
                if code & 1:
                    upper, lower = lower, upper
                if code & 2:
                    lower = -lower
                _set_in_lane(pending, top, lane, upper)
                _set_in_lane(pending, top + 2, lane, lower)
            batch.must_flush[each] = True
            code >>= 2


@kernel
def _sample_final_measurements(
    batch: _Batch, lane: int, final_measurements: Ints, readout_errors: Floats, bits: Any
) -> None:
    """Draw a basis state for each of a lane's shots, and write its measured bits to `bits`.

    A leaked qubit reads 1. Each bit is then flipped with the probability of its readout error.
    """
    state, trajectory = batch.state, batch.trajectories[lane]
    total = 0.0
    for basis in range(len(state)):
        total += state[basis, 0, lane] ** 2 + state[basis, 1, lane] ** 2
        batch.cumulative[basis] = total
    first_shot = trajectory[_FIRST_SHOT]
    for shot in range(first_shot, first_shot + trajectory[_NUM_SHOTS]):
        outcome = _first_above(batch.cumulative, total * _uniform()) | trajectory[_LEAKED]
        for measurement in range(len(final_measurements)):
            qubit, bit = final_measurements[measurement, 0], final_measurements[measurement, 1]
            is_misread = _uniform() < readout_errors[bit]
            bits[shot, bit] = (outcome >> qubit & 1) != is_misread
