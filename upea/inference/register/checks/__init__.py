"""What a fit cannot rule out. Each check owns a warning, and the widening that goes with it."""

from __future__ import annotations

from collections.abc import Callable

from upea.inference.levels import Level
from upea.inference.register.checks import aliases, allowances, levels, rivals, signal
from upea.inference.register.checks.evidence import Evidence, Verdict

CHECKS: tuple[Callable[[Evidence, list[Level]], Verdict | None], ...] = (
    signal.too_few_shots,
    aliases.rival_phase,
    levels.close_levels,
    levels.weight_below,
    levels.unresolved_weight,
    rivals.several_levels,
    rivals.unstated_noise,
    rivals.hidden_level,
    rivals.impure_state,
    rivals.split_level,
    allowances.bad_fit,
    allowances.no_offsets,
    allowances.pull_of_faults,
    rivals.hidden_blend,
    aliases.turned_qubit,
    aliases.long_wait,
    signal.only_noise,
    signal.too_damaged,
)
