"""The texts of the warnings that the checks on a fit can give.

Each text says what was seen, what that means for the value or its interval, and what to do. A
"level" is one eigenvalue that the input state has weight on. An "alias" is a distant value that
predicts nearly the same outcomes as the true one.

One text serves every kind of problem and both families of circuits: those with a counting register,
which are sized by `bits`, and ladders (series of circuits that each apply one power of U), which
are sized by `depth`. So a text uses placeholders for these words.
"""

from enum import Enum

from upea.records.record import Record

# `Estimate.lowest` recognises the warnings that concern it by this prefix, and repeats them.
LOWEST_MAY_MISLEAD = "The lowest level listed may not be the state's lowest: "


class WarningText(Enum):
    """The template of each warning, which `worded` fills in.

    {kind} is what is estimated, such as "energy". {deeper} and {shallower} name the change of
    option that makes the circuits longer or shorter. {0} and {1} are details from the check.
    """

    # No signal
    ONLY_NOISE = (
        "The outcomes look like noise alone, so the value means nothing and the interval spans "
        "every possible {kind}. Run again with {shallower}, a less noisy device, more shots, or an "
        "initial state closer to an eigenstate."
    )
    NO_LEVEL = (
        "No level (eigenvalue) stands out in the outcomes, so the value means nothing. The initial "
        "state is spread over more levels than this number of shots can resolve. Use more shots, "
        "or an initial state closer to an eigenstate."
    )
    MOST_SHOTS_CORRUPTED = (
        "Noise corrupted most shots, because the circuit is too deep for this backend. Such "
        "outcomes can imitate any {kind}, so the interval spans every possible value. Use fewer "
        "bits, ladder=True, or a smaller problem."
    )
    TOO_FEW_SHOTS = (
        "The backend is noisy, and the run has too few shots to fit a model of the noise, so the "
        "value may be biased. The interval allows for the error rates that the backend reports. "
        "Use at least {0} shots."
    )

    # Aliases
    ALIAS = (
        "A distant {kind} (an alias) explains the outcomes about as well as the reported one, so "
        "the interval was widened to span both. Use more shots to tell them apart."
    )
    ALIAS_LEFT_OUT = (
        "There is a probability of about {0:.1%} that the true {kind} lies far outside the "
        "interval, at an alias: another fringe of the signal that also fits the outcomes. To rule "
        "that out, use more shots or {shallower}."
    )
    SIGN_UNKNOWN = (
        "These Hadamard tests measure only the cosine part of the signal, so they give the "
        "magnitude of the {kind} but not its sign. To find the sign, add tests with an offset of "
        "1/4 turn, which measure the sine part."
    )
    INVERTED = (
        "The signal is inverted: it starts at the outcome 1, as after the sequence sx, delay, sx. "
        "The tests were therefore read with 0 and 1 exchanged. To avoid this warning, swap the "
        "columns of zeros and ones, or add half a turn to the offsets."
    )
    MAYBE_INVERTED = (
        "The tests were read as given, but fit somewhat better with the outcomes 0 and 1 "
        "exchanged, which would give another {kind}. If a test of length 0 would read 1, as after "
        "the sequence sx, delay, sx, swap the columns of zeros and ones. To settle it, add a test "
        "of length 0."
    )
    POWERS_DISAGREE = (
        "The long circuits (high powers) give a different {kind} than the short ones, which "
        "suggests that a coherent gate error builds up in them. The interval was widened to span "
        "both values. Run again with {shallower}, and with twirl=True and decouple=True."
    )
    ROTATED_QUBIT = (
        "One counting qubit disagrees with the others, which suggests that a coherent error "
        "rotated it. The value may therefore be an alias (a distant value that fits the outcomes "
        "too), and the interval was widened to span the aliases. Run again with twirl=True and "
        "decouple=True."
    )
    LONG_WAIT = (
        "A qubit is idle for {0:.0f} µs without a pulse. In that time a small detuning can rotate "
        "it far enough that the outcomes fit a wrong {kind} perfectly, so the interval spans every "
        "possible value. Run again with decouple=True, which adds dynamical decoupling."
    )

    # Other levels
    BLENDED = (
        "Some levels (eigenvalues) may lie too close together for this run to resolve. They are "
        "marked as blends, and the interval of each was widened to span the levels that it may "
        "stand for. To resolve them, use {deeper}."
    )
    SEVERAL_LEVELS = (
        "The shots seem to come from several levels (eigenvalues), but are too few to fit each "
        "level, so the value comes from fitting one level to all shots. The interval spans the "
        "most likely levels. Use at least {0} shots to fit each level separately."
    )
    SPLIT_LEVEL = (
        "The fit found two close levels (eigenvalues) that may really be a single level, split in "
        "two by a strong coherent error. The interval was widened to span both. Run again with "
        "{deeper} or on other qubits, and see whether the split remains."
    )
    UNRESOLVED_NEIGHBOUR = (
        "The circuits are too short to resolve nearby levels (eigenvalues) of the initial state, "
        "and those levels bias this value. The interval allows for that bias. Use {deeper} if the "
        "backend permits, or an initial state closer to an eigenstate."
    )
    TOO_FEW_VERIFIED = (
        "Fewer shots passed the check that the system returns to its initial state (the verify "
        "option) than the backend's reported error rates and the fitted levels can explain. The "
        "state may include a second level (eigenvalue) too close to resolve, and the interval "
        "allows for the bias that it would cause. Use {deeper}, or find out whether the device is "
        "much noisier than its calibration data says."
    )
    MAY_BE_A_BLEND = (
        "There is a small probability that this value is a blend of two levels (eigenvalues) too "
        "close for this run to resolve. The level with the larger weight could then lie up to "
        "about {0:.2g} away, which the interval does not cover. Use an initial state closer to an "
        "eigenstate, or check that the value stays the same with {deeper}."
    )
    UNRESOLVED = (
        "{0:.0%} of the initial state's weight lies in levels (eigenvalues) that are too weak or "
        "too closely spaced to resolve, so the list of levels is incomplete. To resolve more of "
        "them, use more shots or an initial state closer to an eigenstate."
    )
    LOWEST_IS_A_BLEND = LOWEST_MAY_MISLEAD + (
        "it may be a blend of several levels that this run cannot resolve. To resolve them, use "
        "{deeper}."
    )
    POSSIBLE_LOWER_LEVEL = LOWEST_MAY_MISLEAD + (
        "the outcomes hint at weaker levels below it, with a total weight of about {0:.2g} and "
        "energies down to {1:.4g}. Use more shots to confirm them or rule them out."
    )
    PROVEN_LOWER_LEVEL = LOWEST_MAY_MISLEAD + (
        "the moments of the state's energy prove that it has a level at or below {0:.4g}, which "
        "this run did not find. Use more shots, or an initial state closer to the ground state."
    )
    OUTSIDE_RANGE = (
        "A level lies outside the range of values that the run was scaled for. Values outside that "
        "range wrap around, so the true level may be far from the reported one. Do not rely on "
        "that level. For an energy, run again with a wider energy_range."
    )
    SHARED_LEVEL = (
        "This gap may be 0, which is what any level (eigenvalue) that both states overlap would "
        "give. The gap that you want may be one of the other `components`. Use two states "
        "that a symmetry separates, or that are closer to eigenstates."
    )
    IMPOSSIBLE_GAP = (
        "A level lies outside the range of gaps that this Hamiltonian can have, so it comes from "
        "noise or from the Trotter steps. Do not rely on that level. Run again with {shallower}."
    )

    # Noise that the model lacks
    BAD_FIT = (
        "The model fits the outcomes badly, so the interval was widened. There may be noise of a "
        "kind that is not modelled, or the initial state may include more levels (eigenvalues) "
        "than this run can resolve. Compare the outcomes with the fit by calling plot() or passing "
        "--plot, and try other qubits or an initial state closer to an eigenstate."
    )
    WORSE_THAN_STATED = (
        "The signal decayed far more than the backend's reported error rates explain. Either the "
        "device is much noisier than it reports, or the value is the mean of several unresolved "
        "levels (eigenvalues), which the interval may not cover. Check the device's calibration, "
        "or use an initial state closer to an eigenstate."
    )
    DRIFTED = (
        "The {kind} drifted during the run. The result is its mean over the run, and the interval "
        "was widened to span the drift. Measure it again shortly before you rely on it."
    )
    NO_OFFSETS = (
        "This data is noisy and was taken without random phase offsets, so the effect of noise "
        "cannot be told apart from a shift of the {kind}. The interval was widened to about one "
        'bin (one step of the counting register) on each side. Run with method="upea", which adds '
        "the offsets."
    )
    # {0} is "allows" or "does not allow".
    UNTWIRLED = (
        "This noisy data was not twirled, so a coherent error in each call of U or of Grover's "
        "operator would look just like a change of the {kind}. The interval {0} for such an error. "
        "To suppress it, run with twirl=True, or add Pauli twirling to your own circuits."
    )
    UNSTATED_NOISE = (
        "The data does not say whether the backend was noisy, and it has too few different powers "
        "to rule noise out, so the interval was widened to allow for noise. If there was no noise, "
        "analyze the data with noiseless=True."
    )
    UNSTATED_PREPARATION = (
        "The backend reports no error rates, so the interval does not allow for faults in "
        "preparing the state, and may be too narrow. Errors of the readout were measured and "
        "corrected. To fit the other noise too, ask for Grover steps with {deeper}."
    )

    # Copies of one circuit that ran side by side on different qubits
    COPIES_DISAGREE = (
        "The copies of the circuit, which ran on different qubits, disagree by more than their "
        "statistical errors. The likely cause is that each has its own coherent errors. The "
        "interval includes their scatter. Look at the result's `copies` table to see which differ."
    )
    COPIES_EXCLUDED = (
        "Some copies of the circuit gave no signal or disagreed strongly with the others, so they "
        "were set aside and the value uses only the others. They ran on these qubits: {0}. Look at "
        "the result's `copies` table, and check the calibration of those qubits."
    )

    # Start states that upea prepared
    MISSED_TARGET = (
        "The {kind} differs by more than its error from {0:.8g}, which was computed classically "
        "for the initial state before upea truncated it. Either the truncated state lies mostly on "
        "another level, or the run is biased, or the full state is not close to an eigenstate. "
        "Compare the other levels listed, or use a less noisy backend, on which upea truncates the "
        "state less."
    )
    LITTLE_KEPT = (
        "The initial state was truncated to a circuit that is short enough for this backend, and "
        "only {0:.0%} of the signal comes from the state before truncation. So the {kind} may be "
        "that of another level, or a blend of several. Use a less noisy backend or a smaller "
        "system."
    )
    GAP_TOO_SMALL = (
        "The gap is too small for this run to resolve, so the ground level may be degenerate. "
        "Quote the interval's upper end as a bound, or run again with {deeper} or more shots."
    )

    # Counts and amplitudes
    COUNT_MAY_BE_ZERO = (
        "The interval includes both 0 and a positive count, so this run cannot tell whether any "
        "input is marked. Use more shots, or {deeper}: with twice as many Grover calls in a "
        "circuit, a run can detect a count that is four times smaller."
    )
    COUNT_NEAR_ZERO = (
        "The interval's lower end rounds to a count of 0, so this run is only weak evidence that "
        "any input is marked. Use more shots, or {deeper}: with twice as many Grover calls in a "
        "circuit, a run can detect a count that is four times smaller."
    )
    NOT_AFFINE = (
        "post_processing is not an affine function (a·x + b), so the value that it gives is not "
        "exactly unbiased. The interval was mapped through the function and is still valid. Quote "
        "the interval, or use more shots to shrink the bias."
    )
    SIGNS_DIFFER = (
        'The estimator "mle" assumes that all shots measure the same one of the two eigenphases ±φ '
        "of Grover's operator or of a walk. Separate shots each pick a sign at random, so this "
        "value is biased. Use the default estimator. A count or an amplitude may instead be run "
        "with chained=True, which makes the shots share a sign."
    )

    def render(self, record: Record, *details: object) -> str:
        """Return the warning in the words that suit `record`, with `details` for {0} and {1}."""
        if record.depth is None:  # a counting register
            deeper, shallower = "more bits", "fewer bits"
        else:
            deeper, shallower = "a greater depth", "a smaller depth"
        kind = record.quantity.kind
        return self.value.format(*details, kind=kind, deeper=deeper, shallower=shallower)
