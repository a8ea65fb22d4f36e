"""Read a study: a YAML file with the arguments of `sweep`.

The classes here are the file's schema. There is one for each `kind` of problem, and its other
fields are the arguments of the matching problem class, with `file` or `expr` as the first.
"""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from upea.errors import InputError, excerpt
from upea.evolution.options import EvolutionName
from upea.files import PathLike
from upea.inputs.config import Section, read_yaml
from upea.inputs.operands import is_label
from upea.problems.amplitude import AmplitudeProblem
from upea.problems.base import Problem
from upea.problems.counting import CountProblem
from upea.problems.energy import EnergyProblem
from upea.problems.expectation import ExpectationProblem
from upea.problems.gap import GapProblem
from upea.problems.phase import PhaseProblem


class _Random(Section):
    """A one-qubit problem whose true value is drawn for each trial, or set by `true_values`."""

    kind: Literal["random_phase", "random_amplitude"]


class _Phase(Section):
    """The arguments of `PhaseProblem`."""

    kind: Literal["phase"]
    file: str
    state: str | None = None


class _Count(Section):
    """The arguments of `CountProblem`. Its formula is in `file`, or written out as `expr`."""

    kind: Literal["count"]
    file: str | None = None
    expr: str | None = None
    variables: int | list[str] | None = None
    flag_qubit: int | None = None
    textbook: bool = False


class _Amplitude(Section):
    """The arguments of `AmplitudeProblem`."""

    kind: Literal["amplitude"]
    file: str
    objective_qubits: int | list[int]
    good: str | list[str] | None = None
    scale: float = 1.0
    shift: float = 0.0
    textbook: bool = False


class _Energy(Section):
    """The arguments of `EnergyProblem`."""

    kind: Literal["energy"]
    file: str
    state: str | dict[str, float] | None = None
    active_space: list[int | list[int]] | None = None
    taper: bool | Literal["auto"] = "auto"
    reference: bool | Literal["auto"] = "auto"
    extrapolate: bool | Literal["auto"] = "auto"
    energy_range: list[float] | None = None
    evolution: EvolutionName = "auto"
    order: int | None = None
    steps: int | None = None
    tolerance: float | None = None


class _Expectation(Section):
    """The arguments of `ExpectationProblem`."""

    kind: Literal["expectation"]
    file: str
    state: str | dict[str, float]


class _Gap(Section):
    """The arguments of `GapProblem`."""

    kind: Literal["gap"]
    file: str
    state: str | dict[str, float] | None = None
    other: str | dict[str, float] | None = None
    singlet_triplet: bool = False
    active_space: list[int | list[int]] | None = None


_ProblemEntry = Annotated[
    _Random | _Phase | _Count | _Amplitude | _Energy | _Expectation | _Gap,
    Field(discriminator="kind"),
]
_PROBLEM_CLASSES: dict[str, Any] = {
    "phase": PhaseProblem,
    "count": CountProblem,
    "amplitude": AmplitudeProblem,
    "energy": EnergyProblem,
    "expectation": ExpectationProblem,
    "gap": GapProblem,
}


class _Study(Section):
    """The whole file. A key that is left out keeps the default of `sweep`."""

    problems: dict[str, _ProblemEntry] | None = None
    methods: list[str] | dict[str, str | dict[str, Any]] | None = None
    backends: list[str] | str | None = None
    backends_file: str | None = None
    noise_scales: list[float] | float | None = None
    device_keys: dict[str, list[float] | float] | None = None
    bits: list[int | None] | int | None = None
    shots: list[int] | int | None = None
    precision: list[float] | float | None = None
    true_values: list[float] | float | None = None
    repeats: int | None = None
    seed: int | None = None


def read_study(path: PathLike) -> dict[str, Any]:
    """Read a study from its YAML file.

    Args:
        path: The file. Relative paths inside it are taken from its own directory.

    Returns:
        The keyword arguments of `sweep`.

    Example:
        >>> with open("study.yaml", "w") as file:
        ...     _ = file.write("repeats: 20")
        >>> upea.studies.read_study("study.yaml")["repeats"]
        20
    """
    study = read_yaml(path, _Study)
    directory = Path(path).expanduser().parent
    arguments = {name: value for name, value in study if value is not None}
    # An explicit `bits: null` differs from leaving it out: it lets upea choose each run's size.
    if "bits" in study.model_fields_set:
        arguments["bits"] = study.bits
    if study.backends_file is not None:
        arguments["backends_file"] = directory / study.backends_file
    if study.problems is not None:
        arguments["problems"] = {}
        for label, entry in study.problems.items():
            try:
                arguments["problems"][label] = _build_problem(entry.model_dump(), directory)
            except InputError as error:
                raise InputError(f"{path}: problem {excerpt(label)}: {error}") from None
    return arguments


def _build_problem(fields: dict[str, Any], directory: Path) -> Problem | str:
    """Return the problem that an entry's fields describe, or for a random problem its name.

    Relative paths are taken from `directory`.
    """
    kind: str = fields.pop("kind")
    if kind not in _PROBLEM_CLASSES:
        return kind
    file, expression = fields.pop("file"), fields.pop("expr", None)
    if (file is None) == (expression is None):
        raise InputError("exactly one formula is needed: give either file or expr")
    for name in ("state", "other"):
        # A state is a label such as "0011", the word "auto", or else the path of a file.
        if isinstance(fields.get(name), str) and not is_label(fields[name]):
            path = directory / fields[name]
            fields[name] = "auto" if fields[name] == "auto" and not path.exists() else path
    source = expression if file is None else directory / file
    problem: Problem = _PROBLEM_CLASSES[kind](source, **fields)
    return problem
