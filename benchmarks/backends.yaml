backends:
  fake_marrakesh: {kind: fake, device: marrakesh}
  unstated_zz:
    {kind: fake, device: kingston, detuning_khz: 5, zz_khz: 10, cz_phase_mrad: 10, zz_mean_khz: 60, stated_zz: false}
  stated_zz:
    {kind: fake, device: kingston, detuning_khz: 5, zz_khz: 3, cz_phase_mrad: 10, stated_zz: 60}
  restless_fez:
    kind: fake
    device: fez
    detuning_khz: 5
    zz_khz: 3
    cz_phase_mrad: 10
    drift_khz: 10
    jitter_khz: 5
    leakage: 0.0005
    readout_crosstalk: 0.01
  stale_kingston:
    {kind: fake, device: kingston, detuning_khz: 5, zz_khz: 3, cz_phase_mrad: 10, staleness: 3}
  stale_fez:
    {kind: fake, device: fez, detuning_khz: 5, zz_khz: 3, cz_phase_mrad: 10, staleness: 3}
  rough_kingston:
    kind: fake
    device: kingston
    detuning_khz: 5
    zz_khz: 3
    cz_phase_mrad: 10
    drift_khz: 10
    jitter_khz: 5
    leakage: 0.0005
    staleness: 2
  # For surveys. Each run fixes the hidden errors by an error_seed of its own.
  miscalibrated: &miscalibrated
    {kind: fake, device: kingston, detuning_khz: 5, zz_khz: 3, cz_phase_mrad: 10, pulse_error: 0.004}
  miscalibrated_and_rough:
    {<<: *miscalibrated, drift_khz: 2, jitter_khz: 2, leakage: 0.0005, readout_crosstalk: 0.01}
  miscalibrated_with_zz: {<<: *miscalibrated, zz_mean_khz: 60, stated_zz: false}
