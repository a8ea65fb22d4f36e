"""Measure how the outcomes of `check_device` differ from their known answers.

A bit's *signal* is P(right) − P(wrong), averaged over settings whose answers are 0 and 1 equally
often, which cancels the asymmetry of a readout. The *loss* of some circuits is

    −ln(their signal / the signal of the same qubits with no gates to repeat).

A value is *stated* if the device's calibration implies it. `applications/check_circuits.py`
describes the kinds of circuit.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upea.arrays import Floats, Ints
from upea.errors import InputError
from upea.records.migrations import damaged_record
from upea.records.record import Record
from upea.records.scans import member_record, member_records
from upea.records.schema import KnownCircuit, Scan
from upea.records.tables import Counts

# One bit proves a fault only by so many standard errors, since a check compares thousands of pairs
# of a bit and a qubit.
_BIT_SIGMAS = 5
# A qubit whose readout is expected to be wrong this often proves nothing by looking inverted.
_HOPELESS_READOUT_ERROR = 0.35
# In the chip's readout errors, a qubit counts with at most this multiple of its expected wrong
# bits, plus the second number. So one broken qubit cannot decide the verdict on a small chip.
_MAX_READOUT_RATIO = 10
_SPARE_WRONG_BITS = 3
# A stated readout error above this is poor: within that multiple, it would pass 1/2.
_POOR_READOUT_ERROR = 0.5 / _MAX_READOUT_RATIO


class Measured(NamedTuple):
    """A measured value with its standard error, and the stated value if there is one."""

    value: float
    stderr: float
    stated: float | None = None


class Readings(NamedTuple):
    """The outcomes of one circuit: the shots of each row, and the ones, indexed [row, bit]."""

    circuit: KnownCircuit
    shots: Floats
    ones: Floats
    # Whether each row's state also suffers from coherent errors.
    is_sensitive: Ints

    @property
    def answers(self) -> Ints:
        """The right value of each bit, indexed [row, bit]."""
        return _bits_of(np.array(self.circuit.answers), len(self.circuit.qubits))

    @property
    def wrong(self) -> Floats:
        """The number of wrong values, indexed [row, bit]."""
        return np.where(self.answers, self.shots[:, None] - self.ones, self.ones)


class BitReading(NamedTuple):
    """What one bit of a pattern held. `source` is the bit whose sequence it had, if any."""

    bit: int
    qubit: int
    source: int | None
    is_inverted: bool
    # Whether the qubit's stated errors, scaled like the whole chip's, leave it a clear signal.
    should_be_clear: bool
    # Whether the device itself states a poor readout for the qubit.
    is_poor: bool


def read_check(record: Record) -> tuple["KnownOutcomes", list[tuple[float, Record]]]:
    """Return the outcomes of a check's circuits, and each known phase with its record.

    Circuits and phases that lack some of their shots are left out.
    """
    if len(record.runs) > 1:
        raise InputError(
            "checks of a device cannot be pooled, because each has answers of its own. Analyze "
            "them separately"
        )
    scan = record.runs[0].scan
    if scan is None or scan.known is None or len(scan.members) != 1 + len(scan.known.phases):
        raise damaged_record("it is a check of a device, but lacks a known answer for a problem")
    circuits, *others = member_records(_without_unmeasured_bits(record, scan)).values()
    phases = [
        (phase, member)
        for phase, member in zip(scan.known.phases, others, strict=True)
        if not member.missing_shots
    ]
    return KnownOutcomes(list(_readings(circuits, scan.known.circuits))), phases


def _without_unmeasured_bits(record: Record, scan: Scan) -> Record:
    """Clear the bits above each member's own, which a device that moves or flips bits has set."""
    circuits = record.settings.circuit
    if not scan.slots or circuits.max() >= len(scan.slots) or not all(scan.slots):
        return record
    bits = dict(enumerate(member_record(each.record).bits for each in scan.members))
    sizes = np.array([2 ** bits.get(slots[0].member, 0) for slots in scan.slots])
    counts = record.counts
    outcomes = counts.outcome % sizes[circuits[counts.setting]]
    cleared = Counts.tally(counts.setting, outcomes, counts.count, counts.passed, counts.copy)
    return replace(record, counts=cleared)


def _readings(record: Record, circuits: Sequence[KnownCircuit]) -> Iterator[Readings]:
    settings, counts, shots = record.settings, record.counts, record.measured_shots
    ones = np.zeros((len(settings), record.bits))
    np.add.at(ones, counts.setting, counts.count[:, None] * _bits_of(counts.outcome, record.bits))
    for number, circuit in enumerate(circuits):
        rows = np.flatnonzero(settings.circuit == number)
        if len(rows) != len(circuit.answers) or len(circuit.qubits) > record.bits:
            raise damaged_record("the known answers of one of its circuits do not fit its settings")
        if shots[rows].all():
            own_ones = ones[rows, : len(circuit.qubits)]
            yield Readings(circuit, shots[rows], own_ones, settings.mirror[rows])


def _bits_of(outcomes: Ints, bits: int) -> Ints:
    return np.asarray(outcomes[:, None] >> np.arange(bits) & 1)


def _signal(wrong: float, shots: float) -> Measured:
    """Return the signal. Half a shot of each kind keeps a perfect one from counting as exact."""
    share = (wrong + 0.5) / (shots + 1)
    return Measured(1 - 2 * wrong / shots, 2 * math.sqrt(share * (1 - share) / shots))


class KnownOutcomes:
    """The outcomes of all the circuits of a check that have certain answers."""

    def __init__(self, readings: Sequence[Readings]) -> None:
        self._readings = readings
        totals: dict[int, Floats] = defaultdict(lambda: np.zeros(2))
        for each in self.of_kind("reference"):
            for qubit, wrong in zip(each.circuit.qubits, each.wrong.sum(axis=0), strict=True):
                totals[qubit] += wrong, each.shots.sum()
        self._references = {qubit: _signal(*total) for qubit, total in totals.items()}

    def of_kind(self, kind: str) -> list[Readings]:
        return [each for each in self._readings if each.circuit.kind == kind]

    @property
    def has_noise(self) -> bool:
        """Whether any bit of any shot was wrong."""
        return any(each.wrong.any() for each in self._readings)

    def readout_error(self) -> Measured | None:
        """Return the mean probability of a wrong bit, or None if no pattern was measured.

        Like a calibration, it uses only the rows in which all qubits have the same value, where
        crosstalk adds no errors. An inverted qubit counts as if it were not inverted.
        """
        columns = []
        for each in self.of_kind("pattern"):
            is_uniform = np.ptp(each.answers, axis=1) == 0
            shots, wrong = each.shots[is_uniform].sum(), each.wrong[is_uniform].sum(axis=0)
            stated = np.array(each.circuit.stated or np.full(len(wrong), np.nan))
            columns.append([np.minimum(wrong, shots - wrong), np.full(len(wrong), shots), stated])
        if not columns:
            return None
        wrong, shots, stated = np.hstack(columns)
        if not shots.any():
            return None
        is_stated = bool(np.isfinite(stated).all())
        if is_stated:
            # A poor qubit's error cannot grow much before it reaches 1/2, and would hide a ratio.
            is_kept = stated <= max(_POOR_READOUT_ERROR, np.quantile(stated, 0.25))
            wrong, shots, stated = wrong[is_kept], shots[is_kept], stated[is_kept]
            wrong = np.minimum(wrong, _MAX_READOUT_RATIO * stated * shots + _SPARE_WRONG_BITS)
        stderr = _signal(wrong.sum(), shots.sum()).stderr / 2
        mean_stated = float(stated @ shots / shots.sum()) if is_stated else None
        return Measured(float(wrong.sum() / shots.sum()), stderr, mean_stated)

    def bit_readings(self) -> list[BitReading]:
        """Return, for each bit of each pattern, the bit whose sequence of values it holds."""
        readout = self.readout_error()
        ratio = max(1.0, readout.value / readout.stated) if readout and readout.stated else 1.0
        found = []
        for each in self.of_kind("pattern"):
            qubits, shots = each.circuit.qubits, each.shots.sum()
            sequences = 2 * each.answers - 1
            # The correlation of each bit's outcomes with each bit's sequence: [bit, source].
            correlations = (2 * each.ones - each.shots[:, None]).T @ sequences / shots
            stated = each.circuit.stated or (0.0,) * len(qubits)
            is_clear = [ratio * error < _HOPELESS_READOUT_ERROR for error in stated]
            for bit, own in enumerate(correlations):
                source = _source_of(bit, own, sequences, shots)
                is_inverted = source is not None and is_clear[source] and bool(own[source] < 0)
                is_poor = stated[bit] > _POOR_READOUT_ERROR
                found.append(
                    BitReading(bit, qubits[bit], source, is_inverted, is_clear[bit], is_poor)
                )
        return found

    def signs(self) -> list[bool]:
        """Return whether the sign was right, for each circuit that gave a clear answer."""
        verdicts = []
        for each in self.of_kind("sign"):
            signal = _signal(each.wrong.sum(), each.shots.sum())
            reference = self._references.get(each.circuit.qubits[0])
            if reference and all(
                abs(x.value) > _BIT_SIGMAS * x.stderr for x in (signal, reference)
            ):
                verdicts.append(signal.value * reference.value > 0)
        return verdicts

    def loss(self, kind: str, bits: slice, *, all_rows: bool) -> Measured | None:
        """Return the loss of these bits in all circuits of a kind, or None if it is unknown.

        Without `all_rows`, the rows that are sensitive to coherent errors are left out. A signal
        that is lost in the shot noise counts as one standard error, which understates its loss.
        """
        wrong = shots = variance = 0.0
        stated: list[float] = []
        shots_by_qubit: Counter[int] = Counter()
        for each in self.of_kind(kind):
            qubits = each.circuit.qubits[bits]
            rows = all_rows | (each.is_sensitive == 0)
            if not (qubits and rows.any() and self._references.keys() >= set(qubits)):
                continue
            own_shots = int(each.shots[rows].sum())
            own_wrong, bit_shots = each.wrong[rows, bits].sum(), own_shots * len(qubits)
            wrong, shots = wrong + own_wrong, shots + bit_shots
            # One fault may spoil all the bits of a shot, so they do not count as independent.
            variance += len(qubits) * (bit_shots * _signal(own_wrong, bit_shots).stderr) ** 2
            stated += each.circuit.stated[bits] or [math.nan]
            shots_by_qubit.update(dict.fromkeys(qubits, own_shots))
        if not shots:
            return None
        weighted = [(x / shots, self._references[qubit]) for qubit, x in shots_by_qubit.items()]
        reference = sum(weight * each.value for weight, each in weighted)
        reference_stderr = math.hypot(*(weight * each.stderr for weight, each in weighted))
        if reference < _BIT_SIGMAS * reference_stderr:
            return None
        stderr = math.sqrt(variance) / shots
        signal = max(1 - 2 * wrong / shots, stderr)
        mean_stated = float(np.mean(stated))
        return Measured(
            math.log(reference / signal),
            math.hypot(stderr / signal, reference_stderr / reference),
            None if math.isnan(mean_stated) else mean_stated,
        )

    def mean_pulses(self, kind: str) -> float:
        """Return the one-qubit pulses for each bit of a circuit of this kind, on average."""
        circuits = [each.circuit for each in self.of_kind(kind)]
        return sum(x.pulses for x in circuits) / max(1, sum(len(x.qubits) for x in circuits))


def _source_of(bit: int, correlations: Floats, sequences: Ints, shots: float) -> int | None:
    """Return the bit whose sequence fits the outcomes of `bit`, or None if none clearly does.

    Another bit's sequence must fit clearly better than the bit's own. The two differ in a share f
    of the rows, which gives the difference of their correlations c the variance 4·f·(1 − c²)/shots.
    """
    sizes = np.abs(correlations)
    best = int(sizes.argmax())
    signed = sequences * np.where(correlations < 0, -1, 1)
    differing = np.mean(signed[:, best] != signed[:, bit])
    stderr = math.sqrt(4 * differing * (1 - sizes[best] ** 2 + 1 / shots) / shots)
    source = best if sizes[best] - sizes[bit] > _BIT_SIGMAS * stderr else bit
    return source if sizes[source] > _BIT_SIGMAS / math.sqrt(shots) else None
