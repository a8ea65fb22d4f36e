"""The one place that chooses how a Hamiltonian is evolved."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace

from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext
from upea.evolution.network_steps import NetworkSteps
from upea.evolution.options import EvolutionOptions
from upea.evolution.product_steps import Exact, ProductSteps
from upea.evolution.system import ScaledSystem
from upea.synthesis.blocks import decomposed_length

# Each returns None where it does not apply, and the first that does is taken.
EVOLUTIONS: list[Callable[[ScaledSystem, EvolutionOptions, RunContext], Evolution | None]] = [
    NetworkSteps.chosen,
    Exact.chosen,
    ProductSteps.chosen,
]
# Records before version 3 do not state their steps, so these are tried against the fingerprint.
_GUESSED_STEPS = range(1, 65)
# Unasked, tapering may double the gates that prepare the state, and add this many.
_SPARE_GATES = 64


def choose_evolution(
    system: ScaledSystem, options: EvolutionOptions, context: RunContext
) -> Evolution:
    """Return the evolution that suits the context, or the one that its saved run had."""
    like = context.like
    if like is not None and like.kind == "energy" and like.system in (None, system.identity):
        counts = [like.trotter_steps] if like.system else [None, *_GUESSED_STEPS]
        for taper, steps in itertools.product((options.taper, False, True), counts):
            with contextlib.suppress(InputError):
                earlier = replace(options, steps=steps, tolerance=None) if steps else options
                found = _first_that_applies(system, replace(earlier, taper=taper), context)
                if found.recorded().fingerprint == like.fingerprint:
                    return found
    return _first_that_applies(system, options, context)


def _first_that_applies(
    system: ScaledSystem, options: EvolutionOptions, context: RunContext
) -> Evolution:
    if context.may_taper and options.taper is True:
        if system.tapered is None:
            raise InputError(
                "this state is too large to find its symmetries: give it as a label, a Clifford "
                "circuit or a dict of labels, or use taper=False"
            )
        system = system.tapered
    elif context.may_taper and options.taper and not context.noiseless and system.tapered:
        limit = 2 * decomposed_length(system.state) + _SPARE_GATES
        system = system.tapered if decomposed_length(system.tapered.state) <= limit else system
    return next(filter(None, (chosen(system, options, context) for chosen in EVOLUTIONS)))
