"""The option method="paper", expanded into the ordinary options that it stands for.

The protocol is that of "Unbiased Quantum Phase Estimation", by Xi Lu and Hongwei Lin: a counting
register in the uniform superposition, an independent random offset for each shot, nothing that
mitigates noise, and the maximum of the noiseless likelihood.

A count or an amplitude has the two phases ±φ. The paper's likelihood for several runs, and its
correction of their bias, hold only if all runs measure the same sign. They do so if they are
*chained*: rounds of one circuit, on one prepared state. Separate shots each draw a sign of their
own. For them the likelihood is the *mixture* of the two signs, which has its own correction.
"""

from typing import Any

from upea.errors import InputError
from upea.execution.choose import choose_runner
from upea.options import Choices
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.counting import CountProblem
from upea.problems.energy import EnergyProblem
from upea.records.record import Record

# A count's shots are chained up to this number. It is four times the most that the paper uses, and
# a small oracle's circuit of so many rounds is still simulated in about a second.
MAX_CHAINED_SHOTS = 64

# The options that the protocol fixes, and that a record keeps under the same names.
_FIXED_FOR_A_RUN = {
    "offsets": "independent",
    "mirror": False,
    "twirl": False,
    "decouple": False,
    "verify": False,
}
_FIXED = _FIXED_FOR_A_RUN | {
    "ladder": False,
    "depth": None,
    "calls": None,
    "window": "uniform",
    "kaiser_beta": Choices().kaiser_beta,
    "iterative": False,
    "approximation_degree": 0,
    "correction": True,
}

SEPARATE_SHOTS = (
    "The shots are separate, so each measures the phase with its own random sign. The paper's "
    "likelihood was therefore averaged over both signs, and the estimate was corrected for the "
    "bias of that method. To run the paper's estimator for one sign, use chained=True."
)


def paper_protocol(problem: Problem, given: Choices, old: Record | None) -> Choices:
    """Return the options with the paper's protocol filled in, and refuse any that contradict it.

    `old` is the record that the run is to extend, if there is one.
    """
    if problem.needs_ladder:
        raise InputError(
            f'{problem.needs_ladder} needs a ladder, and method="paper" uses a counting register: '
            "leave out method"
        )
    protocol: dict[str, Any] = _FIXED | {"estimator": "mle"}
    if isinstance(problem, CountProblem | AmplitudeProblem):
        is_chained = old is None and _chains_shots(given)
        protocol |= {"chained": is_chained, "estimator": "mle" if is_chained else "mixture"}
    elif isinstance(problem, EnergyProblem) and problem.exact_evolution().quantity.is_from_a_walk:
        protocol["estimator"] = "mixture"  # chained rounds would all see one random level
    if old is not None and not old.protocol.shares_state:  # a chained run is refused later
        _check_follows_protocol(old, given, protocol["estimator"])
    for name, value in protocol.items():
        wish = getattr(given, name)
        if name in given.model_fields_set and wish not in (value, None, "auto"):
            needed = f"has no {name}" if value is None else f"has {name}={value!r} for this run"
            raise InputError(
                f'{name}={wish!r} contradicts method="paper", which {needed}: leave out {name}, '
                "or leave out method and give each option yourself"
            )
    # The paper draws offsets from the whole circle, and then shows that one bin is enough.
    if old is None and "offset_range" not in given.model_fields_set:
        protocol["offset_range"] = "bin"
    return given.but(**protocol)


def _chains_shots(given: Choices) -> bool:
    """Return whether the shots of a count or an amplitude are to be rounds of one circuit.

    Unless the user decides, they are if they are few and the backend is noiseless. Under noise, the
    state would not keep its sign through all of the rounds.
    """
    if "chained" in given.model_fields_set:
        return given.chained
    if given.shots is None or given.shots > MAX_CHAINED_SHOTS:
        return False
    return choose_runner(given.backend, given.backends_file, given.noise_scale).noiseless


def _check_follows_protocol(old: Record, given: Choices, estimator: str) -> None:
    """Refuse to add the paper's shots to a record whose own shots followed another protocol."""
    has_same_settings = all(
        _FIXED_FOR_A_RUN.items() <= (run.options or {}).items() for run in old.runs
    )
    if not has_same_settings or old.analysis.estimator != estimator:
        raise InputError(
            f'{given.extend} was not run with method="paper", so more shots cannot make it follow '
            "that protocol: leave out method, or start a new run"
        )
