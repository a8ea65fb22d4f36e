"""The list of all the ways to evolve a Hamiltonian, with or without control.

Each table maps a name to a few *builders*. A builder returns an evolution, or None if it does not
apply, and the first that applies stands for the name. The first name that applies is the default.
The other names are alternatives, which `sizing/` ranks against the default by their forecasts.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext
from upea.evolution.exact import exact_branches, exact_evolution
from upea.evolution.layers import layers_against_reference, layers_between_states
from upea.evolution.network import rotation_network
from upea.evolution.options import EvolutionOptions
from upea.evolution.product_formula import product_formula
from upea.evolution.system import EnergySystem, GapSystem
from upea.evolution.walk import qubitization
from upea.records.schema import Quantity

AnySystem = TypeVar("AnySystem", bound=EnergySystem | GapSystem)
Builder = Callable[[AnySystem, RunContext], Evolution | None]

ENERGY_EVOLUTIONS: dict[str, Sequence[Builder[EnergySystem]]] = {
    "controlled": (qubitization, rotation_network, exact_evolution, product_formula),
    "reference": (layers_against_reference,),
}
GAP_EVOLUTIONS: dict[str, Sequence[Builder[GapSystem]]] = {
    "branches": (exact_branches, layers_between_states),
}

# Records before version 3 do not state their Trotter steps, so these are tried in turn.
_GUESSED_STEPS = range(1, 65)


def default_evolution(system: EnergySystem | GapSystem, context: RunContext) -> Evolution:
    """Return the first evolution that applies, or the one that the saved run had."""
    if isinstance(system, EnergySystem) and context.saved is not None:
        rebuilt = _rebuild_saved(system, context, context.saved)
        if rebuilt is not None:
            return rebuilt
    candidates = (_first_that_applies(x, system, context) for x in _table(system).values())
    return next(filter(None, candidates))


def alternative_evolutions(
    system: EnergySystem | GapSystem, context: RunContext
) -> dict[str, Evolution]:
    """Return the evolutions after the default that apply too, by name.

    A run that extends a saved one has no alternatives.
    """
    if context.saved is not None:
        return {}
    _, *others = _table(system).items()
    alternatives = {}
    for name, builders in others:
        with contextlib.suppress(InputError):  # the user did not ask for this one
            if evolution := _first_that_applies(builders, system, context):
                alternatives[name] = evolution
    return alternatives


def _table(system: EnergySystem | GapSystem) -> Mapping[str, Sequence[Builder[Any]]]:
    """Return the evolutions that the problem and its options allow."""
    if isinstance(system, GapSystem):
        return GAP_EVOLUTIONS
    if system.options.reference is True:
        return {"reference": ENERGY_EVOLUTIONS["reference"]}
    return ENERGY_EVOLUTIONS


def _first_that_applies(
    builders: Sequence[Builder[AnySystem]], system: AnySystem, context: RunContext
) -> Evolution | None:
    return next(filter(None, (build(system, context) for build in builders)), None)


def _rebuild_saved(system: EnergySystem, context: RunContext, saved: Quantity) -> Evolution | None:
    """Return the evolution whose fingerprint is that of a saved run, or None if none has it."""
    if saved.kind != "energy" or saved.system not in (None, system.identity):
        return None
    for options in _possible_options(system.options, saved):
        variant = system.with_options(options)
        for builders in _table(variant).values():
            with contextlib.suppress(InputError):
                evolution = _first_that_applies(builders, variant, context)
                if evolution is not None and evolution.fingerprint == saved.fingerprint:
                    return evolution
    return None


def _possible_options(given: EvolutionOptions, saved: Quantity) -> Iterator[EvolutionOptions]:
    """Yield the choices of tapering and steps that a saved run may have made, likeliest first."""
    step_counts = [saved.trotter_steps] if saved.system else [None, *_GUESSED_STEPS]
    for taper in dict.fromkeys((given.taper, False, True)):
        for steps in step_counts:
            try:
                options = replace(given, steps=steps, tolerance=None) if steps else given
                options = replace(options, taper=taper)
            except InputError:  # these contradict an option that the user gave
                continue
            yield options
