"""Noise that is too weak for a test to show still belongs in the model."""

import numpy as np

import upea
from tests.support import phase_gate, quick_and_long, z_score
from upea.inference.circle import circular_distance

STRAY, SHOTS = 0.005, 1024


def with_stray_shots(phase, rng):
    problem = upea.PhaseProblem(phase_gate(phase), "1")
    data = upea.Experiment(problem, backend="exact", shots=SHOTS, seed=rng).run().to_dict()
    counts = data["counts"]
    setting, outcome = (np.repeat(counts[name], counts["count"]) for name in ("setting", "outcome"))
    outcome = np.where(rng.random(SHOTS) < STRAY, rng.integers(16, size=SHOTS), outcome)
    (setting, outcome), count = np.unique([setting, outcome], axis=1, return_counts=True)
    columns = {"setting": setting, "outcome": outcome, "count": count, "passed": count * 0 + 1}
    columns["copy"] = count * 0
    return data | {"counts": {name: column.tolist() for name, column in columns.items()}}


@quick_and_long(runs=(20, 250))
def test_stated_noise_is_fitted_however_weak(runs):
    rng, squares = np.random.default_rng(0), []
    stated = {"fidelity": 1 - STRAY, "gate_fidelity": 1 - STRAY}
    for phase in rng.random(runs):
        data = with_stray_shots(phase, rng)
        variants = [data["runs"][0] | {"noiseless": False} | known for known in (stated, {})]
        found = [upea.analyze(upea.Record.from_dict(data | {"runs": [run]})) for run in variants]
        squares.append([(circular_distance(x.value, phase) / x.stderr) ** 2 for x in found])
    ours, control = np.transpose(squares)
    assert ours.mean() < 1 or z_score(ours, 1) < 2
    assert control.mean() > ours.mean()
    if runs >= 250:  # it takes so many to show that the control's error bars are too small
        assert control.mean() > 1 and z_score(control, 1) > 2
