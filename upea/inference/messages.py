"""The warnings that more than one kind of data can give."""

from __future__ import annotations

LOWEST_MAY_MISLEAD = "The lowest level listed may not be the state's lowest: "
LOWEST_IS_A_BLEND = (
    LOWEST_MAY_MISLEAD + "it is a blend of several. Use more bits, or a greater depth."
)
ONLY_NOISE = (
    "The outcomes look like noise alone, so the value means nothing and the interval spans every "
    "possibility. Use fewer bits, a shorter circuit or a better device, or a state nearer an "
    "eigenstate."
)
NO_LEVEL = (
    "No level stands out: the state is spread over more levels than these shots can resolve, so "
    "the value means nothing. Use more shots, or a state nearer an eigenstate."
)
AMBIGUOUS = "A distant phase explains the outcomes about as well, so the interval spans both."
UNRESOLVED = (
    "{:.0%} of the state's weight lies in levels too faint or too dense to list. More shots, or a "
    "state nearer an eigenstate, would resolve more."
)
DISAGREE = (
    "The deep powers disagree with the shallow ones, as if a coherent error had turned them. The "
    "interval spans both. Use a smaller depth, with twirl and decouple on."
)
