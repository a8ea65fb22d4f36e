backends:
  doubled_kingston:
    {kind: fake, device: kingston, detuning_khz: 10, zz_khz: 6, cz_phase_mrad: 20}
  realistic_sherbrooke:
    {kind: fake, device: sherbrooke, detuning_khz: 5, zz_khz: 3, cz_phase_mrad: 10}
  fake_marrakesh: {kind: fake, device: marrakesh}
