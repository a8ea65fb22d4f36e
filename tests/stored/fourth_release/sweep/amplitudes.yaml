# A second study, which the fourth release ran into the same folder before study.yaml.
problems:
  random amplitude: {kind: random_amplitude}
methods: [upea, ladder]
backends: [aer, readout]
bits: 3
shots: 32
repeats: 2
