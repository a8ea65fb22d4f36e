"""`python -m benchmarks.paper_picture` measures the paper's result, for the top of the README.

It runs the paper's two circuits on Aer at a row of true phases, and plots the mean error of one
shot's estimate. As in the paper, each shot of UPEA has an independent offset.
"""

import numpy as np
from qiskit import transpile
from qiskit.circuit.library import PhaseGate
from qiskit_aer import AerSimulator

import upea
from benchmarks.measure import ROOT
from upea.inference import circular_distance, pea_bias
from upea.reports import plots

BITS = 4
SIZE = 2**BITS
SHOTS = 2**13
# Two periods of PEA's bias.
PHASES = np.linspace(0, 2 / SIZE, 13)


def outcomes(circuit, offsets, rng):
    """Return each shot's outcome s: one shot at each offset, or all of them if there are none."""
    simulator = AerSimulator(seed_simulator=int(rng.integers(2**31)))
    compiled = transpile(circuit, simulator, seed_transpiler=0)
    if offsets is None:
        shots = simulator.run(compiled, shots=SHOTS, memory=True).result().get_memory()
        return np.array([int(shot, 2) for shot in shots])
    job = simulator.run(compiled, parameter_binds=[{compiled.parameters[0]: offsets}], shots=1)
    return np.array([int(next(iter(counts)), 2) for counts in job.result().get_counts()])


def measured_bias(with_offsets, rng):
    """Return the mean error at each of the phases, and its standard error."""
    errors = []
    for phase in PHASES:
        gate = PhaseGate(2 * np.pi * phase)
        if with_offsets:
            offsets = rng.random(SHOTS)
            circuit = upea.upea_circuit(gate, "1", bits=BITS)
            estimates = outcomes(circuit, offsets, rng) / SIZE - offsets
        else:
            estimates = outcomes(upea.pea_circuit(gate, "1", bits=BITS), None, rng) / SIZE
        errors.append(circular_distance(estimates, phase))
    return np.mean(errors, axis=1), np.std(errors, axis=1, ddof=1) / np.sqrt(SHOTS)


def main():
    rng = np.random.default_rng(0)
    figure, axes = plots.offscreen_axes(2)
    figure.set_size_inches(7.5, 2.6)
    axes[1].sharey(axes[0])
    fine = np.linspace(PHASES[0], PHASES[-1], 257)
    panels = [
        ("PEA: textbook phase estimation", False, pea_bias(fine, BITS), plots.VERMILION),
        ("UPEA: with a random offset", True, 0 * fine, plots.BLUE),
    ]
    for ax, (title, with_offsets, theory, colour) in zip(axes, panels, strict=True):
        bias, stderr = measured_bias(with_offsets, rng)
        print(f"{title}: largest bias {np.abs(bias).max():.4f}, largest error {stderr.max():.4f}")
        ax.plot(fine, theory, color=plots.GREY, label="theory")
        label = f"Aer, {BITS} bits, {SHOTS:,} shots a point"
        ax.errorbar(PHASES, bias, stderr, fmt="o", markersize=4, color=colour, label=label)
        ax.set_title(title, fontsize=11)
        ax.set_xlabel("true phase φ (turns)")
        ax.set_xticks(np.arange(5) / (2 * SIZE), ["0", "1/32", "1/16", "3/32", "1/8"])
    axes[0].set_ylabel("bias of one shot (turns)")
    axes[1].tick_params(labelleft=False)
    axes[1].legend(fontsize=8, frameon=False)
    plots.save_figure(figure, ROOT / "docs" / "images" / "bias_against_phase.png")


if __name__ == "__main__":
    main()
