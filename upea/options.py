"""The options that every kind of problem takes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypedDict, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from upea.errors import InputError, explain
from upea.files import PathLike
from upea.records import schema

DEFAULT_SHOTS = 4096
# More shots than this would take hours to simulate, and far more than any device's quota.
MAX_SHOTS = 10**8

# The options that only a counting register has. Giving one of them asks for a register.
_REGISTER_OPTIONS = (
    "bits",
    "method",
    "window",
    "kaiser_beta",
    "iterative",
    "chained",
    "approximation_degree",
    "offsets",
    "offset_range",
)

Switch = bool | Literal["auto"]
Copies = int | Literal["auto"]
Checked = TypeVar("Checked", bound=BaseModel)


class SurveyOptions(TypedDict, total=False):
    """The options that a survey of a device takes too."""

    shots: int | None
    backends_file: PathLike | None
    noise_scale: float | None
    seed: int | np.random.Generator | None
    confidence: float
    out: PathLike | None
    overwrite: bool


class Options(SurveyOptions, total=False):
    """The keyword options of a run, such as `shots`, `backend` and `precision`.

    This type serves for annotations. The manual's page "Public API" describes each option.
    """

    bits: int | None
    precision: float | None
    qpu_seconds: float | None
    backend: Any
    layout: Sequence[int] | None
    copies: Copies | None
    method: schema.Method | Literal["paper"]
    window: schema.WindowName | None
    kaiser_beta: float
    iterative: bool
    chained: bool
    ladder: Switch | None
    depth: int | None
    calls: int | None
    approximation_degree: int
    offsets: Literal["auto", "independent"] | int
    offset_range: Literal["circle", "bin"]
    mirror: bool | None
    twirl: Switch
    decouple: Switch
    verify: Switch
    shortcut: Switch
    merge: bool
    estimator: schema.Estimator
    correction: bool
    extend: PathLike | None


class Choices(BaseModel):
    """`Options`, checked and with their defaults."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, strict=True)

    bits: schema.Bits | None = None
    shots: Annotated[int, Field(ge=1, le=MAX_SHOTS)] | None = None
    precision: Annotated[float, Field(gt=0)] | None = None
    qpu_seconds: Annotated[float, Field(gt=0)] | None = None
    backend: Any = "aer"
    backends_file: Path | None = None
    noise_scale: Annotated[float, Field(ge=0)] | None = None
    layout: Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1)] | None = None
    copies: Literal["auto"] | Annotated[int, Field(ge=1)] | None = None
    seed: Annotated[int, Field(ge=0)] | None = None
    method: schema.Method = "upea"
    window: schema.WindowName | None = None
    kaiser_beta: schema.KaiserBeta = schema.KAISER_BETA
    iterative: bool = False
    chained: bool = False
    ladder: Switch | None = None
    depth: Annotated[int, Field(ge=0, le=2**20)] | None = None
    calls: Annotated[int, Field(ge=1, le=10**12)] | None = None
    approximation_degree: Annotated[int, Field(ge=0)] = 0
    offsets: Literal["auto", "independent"] | Annotated[int, Field(ge=1)] = "auto"
    offset_range: Literal["circle", "bin"] = "circle"
    mirror: bool | None = None
    twirl: Switch = "auto"
    decouple: Switch = "auto"
    verify: Switch = "auto"
    shortcut: Switch = "auto"
    merge: bool = True
    estimator: schema.Estimator = "auto"
    correction: bool = True
    confidence: schema.Confidence = 0.95
    extend: Path | None = None
    out: Path | None = None
    overwrite: bool = False

    def but(self, **changes: Any) -> Self:
        """Return a copy with these changes, which are not checked."""
        return self.model_copy(update=changes)

    @property
    def register_option(self) -> str | None:
        """The name of an option that was given and that only a counting register has, if any."""
        for name in _REGISTER_OPTIONS:
            if getattr(self, name) != Choices.model_fields[name].default:
                return name
        return None

    @field_validator("method", mode="before")
    @classmethod
    def _known_method(cls, value: object) -> object:
        """Explain a wrong method. `Experiment` has expanded "paper" by now, wherever it applies."""
        if value == "paper":
            raise ValueError("the paper has no protocol for this task, so choose 'upea' or 'pea'")
        if value not in get_args(schema.Method):
            raise ValueError("choose 'upea', 'pea' or 'paper'")
        return value

    @field_validator("backends_file", "extend", "out", mode="before")
    @classmethod
    def _as_path(cls, value: object) -> object:
        return Path(value).expanduser() if isinstance(value, str | os.PathLike) else value


def checked(model: type[Checked], options: Mapping[str, object]) -> Checked:
    """Validate keyword options, in which NumPy's scalars count as Python's."""

    def plain(name: str, value: object) -> object:
        """Return an option's value as the built-in type that the strict model expects."""
        if isinstance(value, np.random.Generator) and name == "seed":
            return int(value.integers(2**63))
        if name == "layout" and isinstance(value, list | tuple | range | np.ndarray):
            return tuple(plain("", qubit) for qubit in value)
        if isinstance(value, float) and name in ("shots", "calls") and value.is_integer():
            return int(value)
        return value.item() if isinstance(value, np.generic) else value

    try:
        return model.model_validate({name: plain(name, value) for name, value in options.items()})
    except ValidationError as error:
        raise InputError(explain(error).replace("unknown key", "unknown option")) from None
