"""A sweep described in YAML. See docs/studies.md."""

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
    kind: Literal["random_phase", "random_amplitude"]


class _Phase(Section):
    kind: Literal["phase"]
    file: str
    state: str | None = None


class _Count(Section):
    kind: Literal["count"]
    file: str | None = None
    expr: str | None = None
    variables: int | list[str] | None = None
    flag_qubit: int | None = None
    textbook: bool = False


class _Amplitude(Section):
    kind: Literal["amplitude"]
    file: str
    objective_qubits: int | list[int]
    good: str | list[str] | None = None
    scale: float = 1.0
    shift: float = 0.0
    textbook: bool = False


class _Energy(Section):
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
    kind: Literal["expectation"]
    file: str
    state: str | dict[str, float]


class _Gap(Section):
    kind: Literal["gap"]
    file: str
    state: str | dict[str, float]
    other: str | dict[str, float]
    active_space: list[int | list[int]] | None = None


_Entry = Annotated[
    _Random | _Phase | _Count | _Amplitude | _Energy | _Expectation | _Gap,
    Field(discriminator="kind"),
]
_CLASSES: dict[str, Any] = {
    "phase": PhaseProblem,
    "count": CountProblem,
    "amplitude": AmplitudeProblem,
    "energy": EnergyProblem,
    "expectation": ExpectationProblem,
    "gap": GapProblem,
}


class _Study(Section):
    problems: dict[str, _Entry] | None = None
    methods: list[str] | dict[str, str | dict[str, Any]] | None = None
    backends: list[str] | str | None = None
    backends_file: str | None = None
    noise_scales: list[float] | float | None = None
    device_keys: dict[str, list[float] | float] | None = None
    bits: list[int | None] | int | None = None
    shots: list[int] | int | None = None
    precision: list[float] | float | None = None
    repeats: int | None = None
    seed: int | None = None


def read_study(path: PathLike) -> dict[str, Any]:
    """Read a study from its YAML file.

    Args:
        path: The file. Paths inside it start from its own directory.

    Returns:
        The keyword arguments of `sweep`.

    Example:
        >>> with open("study.yaml", "w") as file:
        ...     _ = file.write("repeats: 20")
        >>> upea.studies.read_study("study.yaml")["repeats"]
        20
    """
    study, directory = read_yaml(path, _Study), Path(path).expanduser().parent
    arguments = {name: value for name, value in study if value is not None}
    if "bits" in study.model_fields_set:  # where null leaves the size to each run
        arguments["bits"] = study.bits
    if study.backends_file is not None:
        arguments["backends_file"] = directory / study.backends_file
    if study.problems is not None:
        arguments["problems"] = {}
        for label, entry in study.problems.items():
            try:
                arguments["problems"][label] = _problem(entry.model_dump(), directory)
            except InputError as error:
                raise InputError(f"{path}: problem {excerpt(label)}: {error}") from None
    return arguments


def _problem(fields: dict[str, Any], directory: Path) -> Problem | str:
    kind: str = fields.pop("kind")
    if kind not in _CLASSES:
        return kind
    file, expression = fields.pop("file"), fields.pop("expr", None)
    if (file is None) == (expression is None):
        raise InputError("give either file or expr")
    for name in ("state", "other"):
        if isinstance(fields.get(name), str) and not is_label(fields[name]):
            fields[name] = directory / fields[name]
    problem: Problem = _CLASSES[kind](expression if file is None else directory / file, **fields)
    return problem
