"""Our QMEGS against the implementation that the package openqarp publishes.

openqarp is no dependency of upea. Install it into any directory, and put that on PYTHONPATH. It has
none of the other rival methods.
"""

import importlib.util

import numpy as np

from benchmarks.hadamard import CALLS, DEPTH, mixture
from benchmarks.measure import Row, at_most, repeat, rms, rms_ratio
from upea.inference import circular_distance
from upea.studies.methods import RIVALS, RivalExperiment
from upea.studies.rivals.estimators import summed_signals

RUNS = 200
TIMES = 48
# openqarp searches a grid with a step of q/(2·depth) radians. Its own q would make the rounding to
# that grid its largest error, so it gets a q for which the step is 1e-4 turns.
GRID_STEP = 1e-4
FINE_Q = 2 * np.pi * GRID_STEP * 2 * DEPTH
# The mean of |t| over the depth, for times t from the truncated normal distribution of QMEGS.
MEAN_TIME = 0.46


def their_qmegs(phases, weights):
    """Return openqarp's QMEGS for one qubit whose state |0⟩ has these one or two levels."""
    from qarp.algorithms import QMEGS
    from qarp.blocks import ComputationalBasisStateBlock, SynthesizedTimeEvolutionBlock
    from qarp.operators import QubitOperator

    # openqarp evolves by exp(-iHt), so a phase φ is the energy -2πφ. A lone level gets a partner of
    # weight 0, half a turn away.
    heavy, light = -2 * np.pi * circular_distance(np.append(phases, phases[0] + 0.5)[:2])
    along_z, half_gap = 2 * weights[0] - 1, (heavy - light) / 2
    hamiltonian = (
        QubitOperator("", (heavy + light) / 2)
        + QubitOperator("Z0", half_gap * along_z)
        + QubitOperator("X0", half_gap * np.sqrt(1 - along_z**2))
    )
    search = QMEGS(
        SynthesizedTimeEvolutionBlock(hamiltonian, 1),
        ComputationalBasisStateBlock([0]),
        n_shots=round(CALLS / (2 * TIMES * MEAN_TIME * DEPTH)),  # for each time and each basis
        target_indices=[int(heavy > light)],
        T=DEPTH,
    ).build()
    search.q, search.n_samples = FINE_Q, TIMES
    return search


def trial(rng, weights):
    """Return our error, theirs on its own data, theirs on our data, and their calls."""
    phases, problem = mixture(rng, weights, DEPTH)
    rival, options = RIVALS["qmegs"], {"depth": DEPTH, "calls": CALLS, "backend": "exact"}
    record = RivalExperiment(rival, problem, ladder=True, seed=rng, **options).run()

    search = their_qmegs(phases, weights)
    np.random.seed(rng.integers(2**32))  # noqa: NPY002 (openqarp draws from the global generator)
    (on_their_data,) = search.run()
    calls = 2 * search.n_shots * sum(abs(time) for time, _ in search.dataset)

    powers, signals = summed_signals(record)
    our_data = [*zip(powers, signals, strict=True), *zip(-powers, signals.conj(), strict=True)]
    search.generate_data = lambda: our_data
    (on_our_data,) = search.run()

    values = rival.value(record), -on_their_data / (2 * np.pi), -on_our_data / (2 * np.pi)
    return *circular_distance(values, phases[0]), calls


def rows():
    if not importlib.util.find_spec("qarp"):
        yield Row("Our QMEGS against openqarp's", "skipped, since openqarp is not installed")
        return
    for weights in ([1.0], [0.8, 0.2]):
        ours, theirs, theirs_on_our_data, calls = repeat(trial, RUNS, np.array(weights))
        title = f"QMEGS, {len(weights)} level(s)"
        difference = np.abs(ours - theirs_on_our_data).max()
        yield at_most(f"{title}: largest difference on the same data", difference, GRID_STEP)
        ratio, stderr = rms_ratio(ours, theirs)
        detail = f" ± {stderr:.2f} ({rms(ours):.1e} against {rms(theirs):.1e})"
        # Ours is fair to the method unless it is clearly worse than the published code.
        yield at_most(f"{title}: our RMSE over openqarp's", ratio, 1 + 2 * stderr, detail=detail)
        yield Row(f"{title}: openqarp's mean calls over ours", f"{calls.mean() / CALLS:.2f}")
