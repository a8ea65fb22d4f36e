# The named backends. A backends.yaml in the working directory, or one given with --backends,
# adds to these and replaces those of the same name. The manual lists every key.
backends:
  aer:
    kind: aer
    description: Aer, without noise
  exact:
    kind: exact
    description: samples the theoretical distribution and runs no circuit; for studies

  depolarizing:
    kind: aer
    description: depolarising errors of 0.1% and 1% on one- and two-qubit gates
    noise:
      depolarizing: {one_qubit: 0.001, two_qubit: 0.01}
  thermal:
    kind: aer
    description: relaxation with T1 = 50 µs and T2 = 40 µs
    noise:
      thermal: {t1_us: 50, t2_us: 40, one_qubit_ns: 35, two_qubit_ns: 300, measure_ns: 1000}
  readout:
    kind: aer
    description: asymmetric readout errors, 1% on 0 and 8% on 1
    noise:
      readout: {zero_to_one: 0.01, one_to_zero: 0.08}
  over_rotation:
    kind: aer
    description: every pulse rotates 1% too far
    noise:
      over_rotation: {one_qubit: 0.01, two_qubit: 0.01}
  combined:
    kind: aer
    description: mild depolarising, thermal and readout errors together
    noise:
      depolarizing: {one_qubit: 0.0003, two_qubit: 0.003}
      thermal: {t1_us: 200, t2_us: 120}
      readout: {zero_to_one: 0.005, one_to_zero: 0.02}

  fake_kingston:
    kind: fake
    description: a simulation of ibm_kingston
    device: kingston
  fake_fez:
    kind: fake
    description: a simulation of ibm_fez
    device: fez

  realistic_kingston:
    kind: fake
    description: fake_kingston with hidden coherent errors, new in each run
    device: kingston
    detuning_khz: 5
    zz_khz: 3
    cz_phase_mrad: 10
  realistic_fez:
    kind: fake
    description: fake_fez with hidden coherent errors, new in each run
    device: fez
    detuning_khz: 5
    zz_khz: 3
    cz_phase_mrad: 10
  realistic_sherbrooke:
    kind: fake
    description: ibm_sherbrooke with the strong ZZ that it reports, and hidden coherent errors
    device: sherbrooke
    detuning_khz: 5
    zz_khz: 3
    cz_phase_mrad: 10
  ibm:
    kind: ibm
    description: the IBM Quantum device of your saved account that suits the run best
    device: least_busy
    max_qpu_seconds: 120
