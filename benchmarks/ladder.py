"""The ladder beside the peer's maximum-likelihood estimator, and on the realistic device."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_algorithms import EstimationProblem, MaximumLikelihoodAmplitudeEstimation

import upea
from benchmarks import devices
from benchmarks.measure import PUBLIC_DATA, Row, at_least, at_most, covers, repeat, rms, score

PEER_POWERS, PEER_SHOTS = np.array([0, 1, 2, 4, 8]), 213
SIZE = {"ladder": True, "calls": 3200, "depth": 8}
GRID_RUNS, WORST_RUNS = 500, 4000


def ours(rng, truth, options):
    state = np.sqrt([1 - truth, truth])
    return upea.estimate_amplitude(state, 0, backend="exact", seed=rng, **options)


def drawn(rng, truth, powers, shots):
    return rng.binomial(shots, np.sin((2 * powers + 1) * np.arcsin(truth**0.5)) ** 2)


def peers_value(good):
    """The peer's search of a grid, vectorised: its own takes two seconds a run."""
    angles = np.linspace(1e-15, np.pi / 2 - 1e-15, 25_132)
    chances = np.sin(np.outer(angles, 2 * PEER_POWERS + 1)) ** 2
    values = np.log(chances + 1e-300) @ good + np.log(1 - chances + 1e-300) @ (PEER_SHOTS - good)
    return np.sin(angles[values.argmax()]) ** 2


def gap_to_the_peer(rng):
    good = drawn(rng, rng.random(), PEER_POWERS, PEER_SHOTS)
    counts = [{"1": int(n), "0": PEER_SHOTS - int(n)} for n in good]
    problem = EstimationProblem(QuantumCircuit(1), 0)
    angle = MaximumLikelihoodAmplitudeEstimation(4).compute_mle(counts, problem)
    return (abs(np.sin(angle) ** 2 - peers_value(good)),)


def side_by_side(rng):
    truth = rng.random()
    estimate = ours(rng, truth, SIZE)
    preparations = 2 * estimate.total_calls + estimate.record.shots
    peer = peers_value(drawn(rng, truth, PEER_POWERS, PEER_SHOTS))
    return *score(estimate, truth)[:3], peer - truth, preparations


def grid():
    """200 amplitudes: round the critical ones of the deepest powers, near the ends, and others."""
    critical = np.concatenate([np.pi / 2 * np.arange(1, n) / n for n in (17, 15)])
    beside = (critical[:, None] + np.array([-3, -1.5, 0, 1.5, 3]) * 1.7e-3).ravel()
    ends = np.array([0, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 1e-3])
    return np.concatenate([np.sin(beside) ** 2, ends, 1 - ends, np.linspace(0.01, 0.99, 36)])


def at_one_point(rng, truths, powers, shots, runs, options):
    truth = truths[rng.bit_generator.seed_seq.entropy]
    errors, hits = np.array(
        [
            score(
                upea.analyze(
                    {"powers": powers, "shots": shots, "good": drawn(rng, truth, powers, shots)},
                    noiseless=True,  # or the interval would allow for noise, and cover too easily
                    **options,
                ),
                truth,
            )[:2]
            for _ in range(runs)
        ]
    ).T
    return abs(errors.mean()) / (rms(errors) or 1), hits.mean()


def free_depth(rng, calls):
    root = rng.uniform(0.1, 0.9)
    estimate = ours(rng, root**2, {"ladder": True, "calls": calls})
    settings = estimate.record.settings
    spent = estimate.total_calls + settings.shots[settings.power == 0].sum() / 2
    return abs(np.sqrt(max(estimate.value, 0)) - root) * spent, score(estimate, root**2)[1]


def gate_ratio(rng):
    problem, _, bits = devices.amplitude(rng)
    ladder, register = (
        upea.Experiment(problem, backend="realistic_kingston", seed=rng, **options).preview().cost
        for options in ({"ladder": True}, {"bits": bits})
    )
    return (ladder.two_qubit_gates / register.two_qubit_gates,)


def count_on_device(rng):
    marked = set(rng.permutation(8)[: rng.integers(9)].tolist())
    estimate = upea.count(marked, variables=3, ladder=True, backend="realistic_kingston", seed=rng)
    return estimate.nearest_integer == len(marked), score(estimate, len(marked))[1]


def noiseless_rows():
    errors, hits, warned, peer, preparations = repeat(side_by_side, 20_000)
    detail = f" ({rms(errors):.2e} against {rms(peer):.2e}, 20,000 runs)"
    yield at_most(
        "3,200 calls, depth 8: RMSE over the peer's", rms(errors) / rms(peer), 0.9, detail=detail
    )
    yield at_most(
        "Our copy of its search: largest gap", repeat(gap_to_the_peer, 8).max(), 1e-4, "{:.0e}"
    )
    yield at_most("Calls of the preparation", preparations.max(), 7455, "{:,.0f}")
    yield covers("Coverage", hits, 0.93)
    yield at_most("Runs that warn", warned.mean(), 0.02, "{:.1%}")

    settings, truths = ours(0, 0.3, SIZE).record.settings, grid()
    bias, hits = repeat(
        at_one_point, len(truths), truths, settings.power, settings.shots, GRID_RUNS, {}
    )
    yield Row(
        f"200 amplitudes, {GRID_RUNS} runs each: rms bias over RMSE; mean coverage",
        f"{rms(bias):.1%}, where chance gives {GRID_RUNS**-0.5:.1%}; {hits.mean():.1%}",
    )
    # Chance decides the worst of 200 figures, so the worst are measured again with new draws.
    worst = truths[np.concatenate([bias.argsort()[-5:], hits.argsort()[:5]])]
    bias, hits = repeat(
        at_one_point, len(worst), worst, settings.power, settings.shots, WORST_RUNS, {}
    )
    title = f"The worst ten again, {WORST_RUNS:,} runs each"
    detail = f" ± {WORST_RUNS**-0.5:.1%}"
    yield at_most(f"{title}: largest bias over RMSE", bias.max(), 0.12, "{:.1%}", detail)
    yield at_least(f"{title}: least coverage", hits.min(), 0.93, "{:.1%}")
    near = np.sin(np.pi / 2 * np.arange(1, 9)[:, None] / 17 + [-3e-3, 3e-3]).ravel() ** 2
    raw, corrected = (
        repeat(at_one_point, len(near), near, PEER_POWERS, PEER_SHOTS, GRID_RUNS, options)[0].max()
        for options in ({"correction": False}, {})
    )
    title = "The peer's powers and plain MLE: largest bias over RMSE"
    yield at_least(title, raw, 0.3, "{:.0%}", f"; with our correction {corrected:.0%}")

    for calls in (1000, 30_000):
        scores, hits = repeat(free_depth, 4000, calls)
        title = f"Free depth, {calls:,} calls: 95th percentile of the error in √a, times the calls"
        yield at_most(title, np.quantile(scores, 0.95), 2.9, detail=f"; covers {hits.mean():.1%}")


def noisy_rows():
    yield from devices.figures(
        "Two-qubit amplitude on realistic_kingston",
        devices.amplitude,
        200,
        2.2e-3,
        ladder=True,
        bits=None,
    )
    yield devices.summary(
        "The same with 65,536 shots",
        devices.amplitude,
        50,
        0.9,
        ladder=True,
        bits=None,
        shots=2**16,
    )
    yield at_most(
        "Its two-qubit gates over the register form's, at most", repeat(gate_ratio, 20).max(), 0.5
    )
    right, hits = repeat(count_on_device, 100)
    yield covers("3-variable counts there: the right integer", right, 0.9)
    yield covers("Their coverage", hits, 0.9)
    if PUBLIC_DATA.exists():
        estimate, truth = upea.analyze(PUBLIC_DATA / "ibm_grover_powers.csv"), 0.36027
        error, hit, warned, _ = score(estimate, truth)
        text = "{:.4f}, interval {:.4f} to {:.4f}".format(estimate.value, *estimate.interval)
        met = abs(error) < 0.02 and hit and warned and np.ptp(estimate.interval) < 0.1
        yield Row(f"Published IBM counts, for {truth}", text, "within 0.02, under 0.1 wide", met)


def rows():
    yield from noiseless_rows()
    yield from noisy_rows()
