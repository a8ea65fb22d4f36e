"""Every warning that an analysis can give, worded for the problem and the form at hand."""

from enum import Enum

from upea.records.record import Record

LOWEST_MAY_MISLEAD = "The lowest level listed may not be the state's lowest: "


class WarningText(Enum):
    """A template. {kind} is what is estimated, and {deeper} and {shallower} change the run."""

    # No signal
    ONLY_NOISE = (
        "The outcomes look like noise alone, so the value means nothing and the interval spans "
        "every possibility. Use {shallower}, a better device, more shots or a state nearer an "
        "eigenstate."
    )
    NO_LEVEL = (
        "No level stands out: the state is spread over more levels than these shots can resolve, "
        "so the value means nothing. Use more shots, or a state nearer an eigenstate."
    )
    TOO_DAMAGED = (
        "Noise damaged most shots: the circuit is too deep for this backend. What is left can "
        "imitate any {kind}, so the interval spans them all. Use fewer bits or a smaller problem."
    )
    TOO_FEW_SHOTS = (
        "Fewer than {0} shots are too few to fit the noise. The interval allows for the backend's "
        "stated error rates, but the value may be biased."
    )

    # Aliases
    ALIAS = "A distant {kind} explains the outcomes about as well, so the interval spans both."
    ALIAS_LEFT_OUT = (
        "There is a chance of about {0:.1%} that the value lies far outside the interval, at "
        "another fringe. Use more shots, or {shallower}."
    )
    SIGN_UNKNOWN = (
        "These tests measure only a cosine, so they give the size of the {kind} and not its sign. "
        "Add tests at an offset of 1/4 turn."
    )
    POWERS_DISAGREE = (
        "The deep powers disagree with the shallow ones, as if a coherent error had turned them. "
        "The interval spans both. Use {shallower}, with twirl and decouple on."
    )
    TURNED_QUBIT = (
        "A counting qubit disagrees with the others, as if a coherent error had turned it. The fit "
        "may have taken an alias, so the interval spans those. Run with twirl and decouple on."
    )
    LONG_WAIT = (
        "A qubit waits {0:.0f} µs without a pulse. A small detuning can turn it over in that time, "
        "and the outcomes then fit an alias just as well, so the interval spans them. Use "
        "decouple=True."
    )

    # Other levels
    BLENDED = (
        "Some levels may lie too close together to resolve, so their intervals were widened to "
        "span the blends. Use {deeper}."
    )
    SEVERAL_LEVELS = (
        "These few shots look like several levels, and the value is that of one level fitted to "
        "all. The interval spans the likeliest of them. Use {0} shots or more to fit each."
    )
    SPLIT_LEVEL = (
        "Two close levels of like weight may be a single one, split by a strong coherent error. "
        "The interval spans both. Use {deeper}, or other qubits."
    )
    HIDDEN_LEVEL = (
        "The powers are too low to part the state's other levels from this one, and those pull "
        "the value. The interval allows for that. Use {deeper}, if noise permits."
    )
    FAILED_CHECK = (
        "Fewer shots passed the check than the stated errors and the levels found can explain. The "
        "state may hold a level too close to part, and the interval allows for its pull. Use "
        "{deeper}, or check whether the device is far worse than it states."
    )
    MAY_BE_A_BLEND = (
        "The state holds several levels, and two close ones fade together just as noise makes one "
        "fade. So the value may be the mean of two levels, up to about {0:.2g} to either side. Use "
        "a state nearer an eigenstate, or check that the value stays with {deeper}."
    )
    UNRESOLVED = (
        "{0:.0%} of the state's weight lies in levels too faint or too dense to list. More shots, "
        "or a state nearer an eigenstate, would resolve more."
    )
    LOWEST_IS_A_BLEND = LOWEST_MAY_MISLEAD + "it is a blend of several. Use {deeper}."
    WEIGHT_BELOW = LOWEST_MAY_MISLEAD + (
        "a weight of about {0:.2g} may lie below it, down to {1:.4g}. Use more shots."
    )
    OUTSIDE_RANGE = (
        "A level lies outside energy_range. It may have wrapped round from far away: widen the "
        "range."
    )

    # Noise that the model lacks
    BAD_FIT = (
        "The model fits the outcomes badly, so the interval was widened. The noise may be of a "
        "kind that is not modelled, or the state may hold more levels than can be resolved."
    )
    WORSE_THAN_STATED = (
        "Far more signal was lost than the backend's stated errors explain. Either the device is "
        "much worse than it states, or the value stands for several levels. The interval allows "
        "for those."
    )
    DRIFTED = "The {kind} changed during the run. The interval spans the values that it took."
    NO_OFFSETS = (
        "This data is noisy and has no offsets, so noise and {kind} cannot be told apart. The "
        'interval was widened to about one bin each way. Run with method="upea" to do better.'
    )
    UNTWIRLED = (
        "A coherent error in each call of U or of Grover's operator looks just like a change of "
        "the {kind}. This noisy data was not twirled, and the interval {0} for that."
    )
    UNSTATED_NOISE = (
        "These powers are too few to rule out noise, so the interval allows for it. If there was "
        "none, analyze the data with noiseless=True."
    )

    # Copies
    COPIES_DISAGREE = (
        "The copies disagree by more than their errors, as coherent errors of their own would make "
        "them. The interval includes that scatter."
    )
    SET_ASIDE = "These copies gave no signal or lay far from the others, and were set aside: {0}."

    # Counts and amplitudes
    NOT_TOLD_FROM_ZERO = (
        "The run is too short to tell this count from 0. Use more shots, or {deeper}: each "
        "doubling of the calls shows a count four times smaller."
    )
    NOT_AFFINE = (
        "post_processing is not affine. The interval was mapped through it and still holds, but "
        "the mapped value is not exactly unbiased."
    )
    SIGNS_DIFFER = (
        "The paper's estimator takes one sign of the phase for all shots, but separate shots draw "
        "it anew, so this value is biased. Use chained=True, or the default estimator."
    )

    def worded(self, record: Record, *details: object) -> str:
        """Return the warning for this record."""
        words = ("a greater depth", "a smaller depth")
        deeper, shallower = ("more bits", "fewer bits") if record.depth is None else words
        kind = record.quantity.kind
        return self.value.format(*details, kind=kind, deeper=deeper, shallower=shallower)
