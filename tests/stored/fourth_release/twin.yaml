backends:
  twin:
    kind: fake
    description: a twin of realistic_kingston
    device: kingston
    measured:
      detuning:
      - [2, -2.60929]
      - [3, 0.8108]
      zz:
      - [2, 3, 5.91978]
      sx:
      - [2, 0.06654]
      - [3, -0.02853]
      cz:
      - [2, 3, -4.52228]
      cz_local:
      - [2, 3, 14.91404]
      - [3, 2, -1.6113]
