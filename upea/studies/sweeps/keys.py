"""What stands for a problem, a method and a backend in the key of a sweep's cell.

A cell is one combination of a problem, a method, a backend and a size. Its key is a hash of its
content, which identifies its trials in the stored log and seeds them. Everything that enters the
hash must therefore stay exactly as it is, down to its order and its text, or stored sweeps could no
longer be resumed. Conversely, a cell whose runs change must get a new key, so that its stored
trials are not mixed with new ones.
"""

import inspect
import json
import re
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit_aer.noise import NoiseModel

from upea.errors import InputError
from upea.evolution.base import RunContext
from upea.execution.base import RemoteRunner
from upea.execution.catalog import FakeEntry, IbmEntry, find_backend
from upea.execution.choose import choose_runner
from upea.problems.base import Problem
from upea.records.schema import Quantity
from upea.studies.sweeps.named_methods import Method

# This text enters the key of every rival method. It separates their trials from those of releases
# up to the fourth, whose rivals had other schedules and no verification.
_RIVAL_PROCEDURE = "equal depth, equal mitigation"
# The keys of a device model for its coherent errors. They enter a cell's key only if at least one
# of them is nonzero, so that a model without such errors keeps its key from early releases.
_COHERENT_ERROR_KEYS = ("detuning_khz", "zz_khz", "cz_phase_mrad", "error_seed")
# Keys that later releases added to device models. For the same reason, each of them enters a
# cell's key only if it was set explicitly.
_LATER_DEVICE_KEYS = (
    "zz_mean_khz",
    "stated_zz",
    "drift_khz",
    "jitter_khz",
    "leakage",
    "staleness",
    "readout_crosstalk",
    "pulse_error",
    "measured",
    "stale_qubits",
)
# These keys of an entry for IBM's service change no outcome. If they entered a cell's key, then
# raising the cap on QPU time would buy all finished trials again.
_BILLING_KEYS = ("account", "instance", "mode", "settings_per_job", "max_qpu_seconds")
# Those options of a sampler on IBM's service that do change the outcomes.
_SAMPLER_OPTIONS = ("twirling", "dynamical_decoupling", "execution")
# Below this range of energies, the 12 decimals of a fingerprint are too few to identify a problem.
_TINY_SCALE = 1e-6


def describe_problem(problem: Problem | str) -> object:
    """Return what stands for a problem in a cell's key. A random problem's name stands for itself.

    A problem object is described as it would run on an ideal simulator, with all its qubits: by
    the quantity that it measures, how it builds the powers of U, and the calls of a 4-bit register.
    The last two tell apart different circuits for the same quantity.
    """
    if not isinstance(problem, Problem):
        return problem
    evolution = problem.evolution(RunContext(may_taper=False))
    # Stored keys have "repeated" for every energy, however its powers are built.
    powers = "repeated" if evolution.quantity.kind == "energy" else evolution.powers
    return *_describe_quantity(evolution.recorded()), powers, evolution.register_calls(4)


def _describe_quantity(quantity: Quantity) -> list[object]:
    """Return the values of those fields of a quantity that enter a cell's key.

    Fields that later releases added are left out, or count only if they differ from their
    defaults, so that the keys of stored trials still match.
    """
    only_if_set = {"systematic_kind", "systematic_elsewhere", "curve"}
    if abs(quantity.scale) < _TINY_SCALE:
        only_if_set.add("coefficients")
    left_out = {"system", "trotter_steps", "coefficients", "order_of"}
    return [
        *quantity.model_dump(exclude=only_if_set | left_out).values(),
        *quantity.model_dump(include=only_if_set, exclude_defaults=True).values(),
    ]


def describe_method(method: Method) -> object:
    """Return what stands for a method in a cell's key: its name, or else all its options."""
    options = sorted(
        (name, _describe_function(name, value) if callable(value) else value)
        for name, value in method.options.items()
    )
    if method.rival:
        return method.rival, _RIVAL_PROCEDURE, options
    return method.name or options


def _describe_function(option_name: str, function: object) -> str:
    """Return a text for a function that is the same in every process, and changes with its code.

    The text has the function's bytecode, constants, global names, defaults and captured values.
    Memory addresses and file locations are removed from it, since they vary from run to run.
    """
    if not inspect.isfunction(function):
        raise InputError(
            f"a method's {option_name} must be a plain function, and not another kind of "
            "callable: wrap it in a def or a lambda"
        )
    code = function.__code__
    captured = [variable.cell_contents for variable in function.__closure__ or ()]
    parts = code.co_code, code.co_consts, code.co_names, function.__defaults__, captured
    return re.sub(r" at 0x\w+(, file [^>]*)?", "", repr(parts))


def describe_backend(backend: Any, backends_file: Any) -> str:
    """Return the JSON text that stands for a backend in a cell's key.

    A named backend is described by its definition, so that editing backends.yaml changes the key.
    Any other backend is described by its class, its name and the errors of its noise model.
    """
    if isinstance(backend, str | FakeEntry):
        entry = find_backend(backend, backends_file) if isinstance(backend, str) else backend
        excluded = {"description"}
        if not any(getattr(entry, key, 0) for key in _COHERENT_ERROR_KEYS):
            excluded.update(_COHERENT_ERROR_KEYS)
        excluded.update(key for key in _LATER_DEVICE_KEYS if key not in entry.model_fields_set)
        if isinstance(entry, IbmEntry):
            excluded.update(_BILLING_KEYS)
        return entry.model_dump_json(exclude=excluded)
    if isinstance(backend, BaseSamplerV2):
        runner = choose_runner(backend, backends_file, None)
        if isinstance(runner, RemoteRunner):  # such a sampler has no name, but its device has
            from upea.execution.ibm.options import storable_options

            options = storable_options(backend) or {}
            return json.dumps([runner.name, *map(options.get, _SAMPLER_OPTIONS)], sort_keys=True)
    # The backend is a simulator with a noise model among its options, or is itself a noise model.
    model = getattr(getattr(backend, "options", None), "noise_model", backend)
    errors = model.to_dict(serializable=True)["errors"] if isinstance(model, NoiseModel) else []
    # Aer gives each error a random id, which must not change the key.
    errors = [{key: value for key, value in error.items() if key != "id"} for error in errors]
    return json.dumps([type(backend).__name__, getattr(backend, "name", ""), errors], default=str)
