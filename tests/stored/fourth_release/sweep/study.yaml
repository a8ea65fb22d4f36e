# The study of this folder. The fourth release wrote its trials.jsonl and table.csv.
problems:
  random phase: {kind: random_phase}
  own phase: {kind: phase, file: unitary.qasm, state: "11"}
methods:
  default: upea
  tapered: {window: sine}
  upea: {mirror: false}
  rpe: {merge: true}
  kitaev: kitaev
backends: [aer, readout]
bits: 2
shots: 32
repeats: 2
