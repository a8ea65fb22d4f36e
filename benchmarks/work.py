"""The timed jobs, in a module that loads little, so that a cold start is fair to both sides."""

import upea
from benchmarks import peer

FORMULA = "(a | b) & (~b | c) & (c ^ d)"


def count():
    upea.count(FORMULA, bits=8)


def peer_count():
    peer.estimate_phase(*peer.grover(FORMULA), 8)


def layers():
    upea.estimate_phase(*peer.two_layers(), bits=10)


def peer_layers():
    peer.estimate_phase(*peer.two_layers(), 10)


def gate():
    upea.estimate_phase(*peer.phase_gate())


def peer_gate():
    peer.estimate_phase(*peer.phase_gate(), 4)
