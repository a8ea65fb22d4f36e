# Three methods under three kinds of noise, at two strengths.
problems:
  random phase: {kind: random_phase}
methods: [pea, pea_mle, upea]
backends: [aer, depolarizing, thermal, readout]
noise_scales: [0.5, 1]
bits: [4]
shots: [1024]
repeats: 20
seed: 1
