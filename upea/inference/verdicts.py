"""The verdicts of `check_device`: for each of upea's assumptions, what was found and what to do.

A test whose own circuits rely on an assumption that has failed is not made, so that the report
names only the cause. A *loss* is −ln of the share of the signal that repeated gates leave, and a
value is *stated* if the device's calibration implies it.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from scipy.special import bdtrc

from upea.formatting import counted, with_error
from upea.inference.findings import EstimateBase
from upea.inference.known_answers import BitReading, KnownOutcomes, Measured
from upea.inference.survey_table import shortened_list
from upea.records.schema import Remote

# The limits below are choices. The benchmark `check` measures how often a sound device fails them.
# upea's intervals are tested on devices that are three times worse than they state. A device fails
# if it is above the second ratio, and is above the first by the given number of standard errors.
_TOLERATED_RATIO = 3
_FAILING_RATIO = 4
_RATIO_SIGMAS = 2
# A device that is clearly this much worse than it states passes, but gets advice.
_ADVISED_RATIO = 1.5
# Repeats count as merged if their loss is under this share of the expected one, and is below the
# expected one by so many standard errors. An expected loss under the last number proves nothing.
_MERGED_SHARE = 0.25
_MERGED_SIGMAS = 4
_LEAST_EXPECTED_LOSS = 0.04
# A loss is real if it exceeds so many standard errors.
_LOSS_SIGMAS = 3
# The intervals fail if chance would give so many misses with less than this probability.
_COVERAGE_P_VALUE = 0.005
# A classical bit counts as lost if it never holds a result, although so many qubits were tried.
_QUBITS_FOR_A_LOST_BIT = 4
# Runs avoid qubits with a poor readout. Up to this share of all may be poor and look inverted.
_TOLERATED_INVERTED_SHARE = 0.05
_FAILING_BILL_RATIO = 1.5

_ALL_BITS, _FIRST_BIT, _SECOND_BIT = slice(None), slice(0, 1), slice(1, 2)
_NEEDS_BITS = "This test needs the tests of the bits to pass first."
_NO_SIGNAL = "This test's circuits gave too few shots, or too weak a signal."
_NO_NOISE = "The outcomes show no noise at all, as on an ideal simulator."
_NOT_STATED = "The backend reports no such error rates to compare with."
_TELL_PROVIDER = "If there is none, send this report to the provider and to upea's maintainers."
_BITS_ADVICE = (
    "Trust no result from this backend until this is fixed. Look for a wrapper or an option that "
    f"converts the results. {_TELL_PROVIDER}"
)
_MERGING_ADVICE = (
    "Turn off any optimisation in the provider's compiler, for example with its verbatim mode. "
    "Until then, angles and surveys measure nothing, and a result's gate counts are not those of "
    "the circuit that ran."
)
_ERRORS_ADVICE = (
    "Runs that are planned from the calibration data will be less precise than their dry runs say. "
    "Check again after the next calibration, choose another device, or measure this one with `upea "
    "characterize` and plan from that survey."
)


class Finding(NamedTuple):
    """One test's verdict, with the number behind it or NaN, and with words for the user."""

    test: str
    verdict: Literal["passed", "failed", "not tested"]
    value: float
    finding: str
    advice: str = ""


def _untested(test: str, reason: str) -> Finding:
    return Finding(test, "not tested", math.nan, reason)


def findings(
    outcomes: KnownOutcomes, phases: Sequence[tuple[float, EstimateBase]], remote: Remote | None
) -> list[Finding]:
    """Return the finding of every test. `phases` has each known phase with its estimate."""
    bits = outcomes.bit_readings()
    basic = [_bit_values(bits), _bit_order(bits)]
    signs = _signs(outcomes.signs())
    coverage = _coverage(phases)
    if signs.verdict == "failed":
        coverage = _untested(coverage.test, "This test needs the test of the signs to pass first.")
    one_qubit, two_qubit = _one_qubit_repeats(outcomes), _two_qubit_repeats(outcomes)
    errors = [
        _errors("readout", outcomes.readout_error(), outcomes, None),
        _errors("one-qubit", _loss_of_pulses(outcomes), outcomes, one_qubit),
        _errors(
            "two-qubit", outcomes.loss("two_qubit", _FIRST_BIT, all_rows=False), outcomes, two_qubit
        ),
    ]
    further = [signs, one_qubit, two_qubit, *errors, coverage]
    if any(each.verdict == "failed" for each in basic):
        further = [_untested(each.test, _NEEDS_BITS) for each in further]
    return [*basic, *further, _bill(remote)]


def qubit_warnings(outcomes: KnownOutcomes) -> list[str]:
    """Return a warning if a few qubits cannot be read, which is no reason to fail the chip."""
    bits = outcomes.bit_readings()
    unreadable = _unreadable_qubits(bits)
    if not unreadable or "failed" in (_bit_values(bits).verdict, _bit_order(bits).verdict):
        return []
    return [
        "These qubits could not be read, although the device does not list them as broken: "
        f"{_listed(unreadable)}. Keep runs off them with the option layout."
    ]


def _unreadable_qubits(bits: Sequence[BitReading]) -> set[int]:
    """Return the qubits that should have had a clear signal, but were never read rightly."""
    readable = {each.qubit for each in bits if each.source is not None and not each.is_inverted}
    return {each.qubit for each in bits if each.should_be_clear} - readable


def _bit_values(bits: Sequence[BitReading]) -> Finding:
    """Test that a qubit in |0⟩ reads 0, and one in |1⟩ reads 1. The value is the inverted share."""
    test = "bit values"
    if not bits:
        return _untested(test, _NO_SIGNAL)
    readable = [each for each in bits if each.source is not None]
    inverted = [each for each in readable if each.is_inverted]
    are_few = len(inverted) <= _TOLERATED_INVERTED_SHARE * len(readable)
    if not (are_few and all(each.is_poor for each in inverted)):
        positions, qubits = {x.bit for x in inverted}, {x.qubit for x in inverted}
        if len(inverted) == sum(each.should_be_clear for each in readable):
            which = "All bits are inverted:"
        elif len(qubits) < len(positions):
            which = f"The bits of these qubits are inverted: {_listed(qubits)}. There,"
        else:
            which = f"These bits of an outcome are inverted: {_listed(positions)}. There,"
        text = f"{which} a qubit in 0 reads as 1, and a qubit in 1 reads as 0."
        return Finding(test, "failed", len(inverted) / len(readable), text, _BITS_ADVICE)
    expected = [each for each in bits if each.should_be_clear] or bits
    if 2 * sum(each.source is None for each in expected) > len(expected):
        text = (
            "Most bits do not follow the states of their qubits. The device returns noise or "
            "constant bits, or it shuffles them anew in each shot."
        )
        return Finding(test, "failed", math.nan, text, _BITS_ADVICE)
    count = len({each.qubit for each in readable if not each.is_inverted})
    return Finding(test, "passed", 0.0, f"0 reads as 0, and 1 as 1, on {counted(count, 'qubit')}.")


def _bit_order(bits: Sequence[BitReading]) -> Finding:
    """Test that each result is in the bit it was measured into. The value is the moved share."""
    test, width = "bit order", 1 + max((each.bit for each in bits), default=0)
    readable = [each for each in bits if each.source is not None]
    if not readable:
        return _untested(test, _NO_SIGNAL)
    if width == 1:
        return _untested(test, "This test needs at least two working qubits.")
    if moved := [each for each in readable if each.source != each.bit]:
        is_mirrored = all(each.source == width - 1 - each.bit for each in moved)
        if is_mirrored and 2 * len(moved) > len(readable):
            text = "The order of the bits is reversed: bit 0 comes first, where Qiskit has it last."
        else:
            text = (
                "The bits are reordered (permuted). For example, the result that was measured into "
                f"bit {moved[0].source} came back as bit {moved[0].bit}."
            )
        return Finding(test, "failed", len(moved) / len(readable), text, _BITS_ADVICE)
    for bit in sorted(set(range(width)) - {each.bit for each in readable}):
        qubits = {each.qubit for each in bits if each.bit == bit and each.should_be_clear}
        works_in_other_bits = bool(qubits - _unreadable_qubits(bits))
        if len(qubits) >= _QUBITS_FOR_A_LOST_BIT or (len(qubits) > 1 and works_in_other_bits):
            text = f"Bit {bit} of an outcome is lost: it holds no qubit's result."
            return Finding(test, "failed", 1 / width, text, _BITS_ADVICE)
    return Finding(test, "passed", 0.0, f"Each of {width} bits comes back in its own position.")


def _listed(numbers: set[int]) -> str:
    return shortened_list([str(number) for number in sorted(numbers)])


def _signs(are_right: Sequence[bool]) -> Finding:
    """Test the direction of Z rotations. The value is the share of circuits with a wrong sign."""
    test = "signs"
    if not are_right:
        return _untested(test, _NO_SIGNAL)
    if all(are_right):
        return Finding(test, "passed", 0.0, "Rotations add up with the right signs.")
    return Finding(
        test,
        "failed",
        are_right.count(False) / len(are_right),
        "Rotations about Z (rz) have the wrong sign, so phases come out negated or scrambled.",
        "Trust no result from this backend until this is fixed. Look for a wrapper or an option "
        f"that converts gates or binds their angles. {_TELL_PROVIDER}",
    )


def _is_real(loss: Measured) -> bool:
    return loss.value > _LOSS_SIGMAS * loss.stderr


def _loss_of_pulses(outcomes: KnownOutcomes) -> Measured | None:
    return outcomes.loss("one_qubit", _ALL_BITS, all_rows=False)


def _one_qubit_repeats(outcomes: KnownOutcomes) -> Finding:
    """Test the repeats of sx and of x. Their expected loss is the stated one.

    That is scaled down as far as the network shows that the gates are better than stated.
    """
    network = outcomes.loss("network", _ALL_BITS, all_rows=True)
    pairs = outcomes.loss("two_qubit", _ALL_BITS, all_rows=True)
    scale = float(outcomes.has_noise)
    if network and pairs and pairs.stated:
        scale = min(1.0, network.value / pairs.stated) if _is_real(network) else 0.0
    found = []
    for gate, bit in (("sx", _FIRST_BIT), ("x", _SECOND_BIT)):
        if loss := outcomes.loss("one_qubit", bit, all_rows=True):
            found.append(_repeats("one-qubit", gate, loss, scale * (loss.stated or 0), outcomes))
    if not found:
        return _untested("one-qubit repeats", _NO_SIGNAL)
    return min(found, key=lambda each: ("failed", "not tested", "passed").index(each.verdict))


def _two_qubit_repeats(outcomes: KnownOutcomes) -> Finding:
    """Test the repeats of the two-qubit gate. Their expected loss is at most the network's.

    The network has as many such gates, and also pulses, whose measured loss is taken off.
    """
    if not outcomes.of_kind("two_qubit"):
        return _untested("two-qubit repeats", "This test needs shots from two coupled qubits.")
    loss = outcomes.loss("two_qubit", _ALL_BITS, all_rows=True)
    if loss is None:
        return _untested("two-qubit repeats", _NO_SIGNAL)
    expected = (loss.stated or 0) * outcomes.has_noise
    if network := outcomes.loss("network", _ALL_BITS, all_rows=True):
        expected = network.value if _is_real(network) else 0.0
        if (pulses := _loss_of_pulses(outcomes)) and outcomes.mean_pulses("one_qubit"):
            loss_per_pulse = max(0.0, pulses.value) / outcomes.mean_pulses("one_qubit")
            # The gates spread a fault over the network's three qubits, and it reaches about two.
            expected -= 2 * loss_per_pulse * outcomes.mean_pulses("network")
        if loss.stated is not None:
            expected = min(expected, loss.stated)
    return _repeats("two-qubit", "two-qubit", loss, expected, outcomes)


def _repeats(
    width: str, gate: str, loss: Measured, expected: float, outcomes: KnownOutcomes
) -> Finding:
    """Judge the loss of one gate's repeats, which is the value."""
    test, lost = f"{width} repeats", max(0.0, -math.expm1(-loss.value))
    is_far_below = loss.value < min(
        _MERGED_SHARE * expected, expected - _MERGED_SIGMAS * loss.stderr
    )
    if is_far_below and expected >= _LEAST_EXPECTED_LOSS:
        text = (
            f"Repeated {gate} gates are merged or cancelled before they run. They lost {lost:.0%} "
            f"of the signal, where their errors should cost about {-math.expm1(-expected):.0%}."
        )
        return Finding(test, "failed", loss.value, text, _MERGING_ADVICE)
    if _is_real(loss):
        text = f"Repeated {width} gates really run, since their errors add up."
        return Finding(test, "passed", loss.value, text)
    reason = (
        "Only the errors of repeated gates can show that they really run, and these gates have too "
        "few errors."
    )
    return _untested(test, reason if outcomes.has_noise else _NO_NOISE)


def _errors(
    kind: str, measured: Measured | None, outcomes: KnownOutcomes, repeats: Finding | None
) -> Finding:
    """Compare errors with the stated ones. The value is their ratio."""
    test = f"{kind} errors"
    if repeats is not None and repeats.verdict == "failed":
        return _untested(test, "This test needs the test of the repeated gates to pass first.")
    if measured is None:
        return _untested(test, _NO_SIGNAL if repeats is None else repeats.finding)
    if not outcomes.has_noise:
        return _untested(test, _NO_NOISE)
    if not measured.stated:
        return _untested(test, _NOT_STATED)
    ratio, stderr = max(0.0, measured.value) / measured.stated, measured.stderr / measured.stated
    subject = "Bits are misread" if repeats is None else f"Under {kind} gates, the signal decays"
    text = (
        f"{subject} at {with_error(ratio, stderr)} times the rate that the calibration data "
        "predicts."
    )
    least = ratio - _RATIO_SIGMAS * stderr
    if ratio > _FAILING_RATIO and least > _TOLERATED_RATIO:
        text = f"The device is far worse than it reports. {text}"
        return Finding(test, "failed", ratio, text, _ERRORS_ADVICE)
    return Finding(test, "passed", ratio, text, _ERRORS_ADVICE if least > _ADVISED_RATIO else "")


def _coverage(phases: Sequence[tuple[float, EstimateBase]]) -> Finding:
    """Test that the intervals hold the known phases often enough. The value is their share."""
    test = "coverage"
    if not phases:
        return _untested(test, "This test needs shots from two coupled qubits.")
    confidence = phases[0][1].confidence
    intervals = [(phase, *estimate.interval) for phase, estimate in phases]
    hits = sum((phase - low) % 1 <= high - low for phase, low, high in intervals)
    misses = len(phases) - hits
    text = f"{hits} of {len(phases)} known phases lie within their {100 * confidence:g}% intervals."
    if misses and bdtrc(misses - 1, len(phases), 1 - confidence) < _COVERAGE_P_VALUE:
        advice = (
            "The device has errors that the intervals do not allow for, so treat them as too "
            "narrow. Look for large coherent errors with `upea characterize`, and send this report "
            "to upea's maintainers."
        )
        text += " Chance cannot explain so many misses."
        return Finding(test, "failed", hits / len(phases), text, advice)
    return Finding(test, "passed", hits / len(phases), text)


def _bill(remote: Remote | None) -> Finding:
    """Compare the billed time with upea's estimate. The value is their ratio.

    Failed attempts and accidental duplicates are left out, since the estimate is for one attempt.
    """
    test = "billed time"
    if remote is None:
        return _untested(test, "Only IBM's service reports a bill.")
    estimates = (remote.options or {}).get("seconds")
    if not isinstance(estimates, list) or len(estimates) != len(remote.jobs):
        estimates = [None] * len(remote.jobs)
    billed = estimated = 0.0
    for job, seconds in zip(remote.jobs, estimates, strict=True):
        charge = job.charges.get(job.id or "")
        if job.status == "done" and charge and charge.seconds and isinstance(seconds, int):
            billed, estimated = billed + charge.seconds, estimated + seconds
    if estimated <= 0:
        return _untested(test, "The service had not reported a bill in seconds when the run ended.")
    ratio = billed / estimated
    text = f"The service billed {billed:.1f} s of QPU time, and upea estimated {estimated:.0f} s."
    if ratio > _FAILING_BILL_RATIO:
        advice = (
            f"Expect runs to cost up to {ratio:.1f} times what their dry runs say, and leave that "
            "much room under max_qpu_seconds. Send this report to upea's maintainers."
        )
        return Finding(test, "failed", ratio, text, advice)
    return Finding(test, "passed", ratio, text)
