# The order of the pages on the website. Paths start from the repository's root.
root: docs/index
subtrees:
  - entries:
      - file: docs/getting-started
  - caption: Tutorials
    entries:
      - file: docs/tutorials/paper
      - file: docs/tutorials/hardware
      - file: docs/tutorials/noise-benchmark
  - caption: How-to guides
    entries:
      - file: docs/how-to/phases
      - file: docs/how-to/choosing
      - file: docs/how-to/ibm-jobs
      - file: docs/how-to/paper-on-a-device
      - file: docs/how-to/sweeps
      - file: docs/how-to/own-backend
      - file: docs/how-to/analyze
      - file: docs/how-to/molecules
      - file: docs/how-to/lattices
      - file: docs/how-to/scans
      - file: docs/how-to/counting
      - file: docs/how-to/devices
      - file: docs/how-to/resources
      - file: docs/how-to/shor
      - file: docs/how-to/from-qiskit-algorithms
  - caption: Notebooks
    entries:
      - glob: notebooks/*
  - caption: Explanations
    entries:
      - file: docs/explanation/bias
      - file: docs/explanation/circuits
      - file: docs/explanation/noise
      - file: docs/explanation/intervals
      - file: docs/explanation/energies
      - file: docs/explanation/qubitization
      - file: docs/explanation/ibm
  - caption: Reference
    entries:
      - file: docs/api
        entries:
          - file: docs/reference/generated/upea
          - file: docs/reference/generated/results
          - file: docs/reference/generated/inference
          - file: docs/reference/generated/studies
          - file: docs/reference/generated/compat
      - file: docs/reference/generated/commands
      - file: docs/reference/printed-results
      - file: docs/reference/warnings
      - file: docs/reference/backends
      - file: docs/reference/formats
      - file: docs/reference/example-files
      - file: docs/reference/records
      - file: docs/reference/sweeps
      - file: docs/reference/device-check
      - file: docs/reference/limits
      - file: docs/benchmarks
      - file: docs/reference/glossary
      - file: docs/reference/bibliography
  - caption: Development
    entries:
      - file: CONTRIBUTING
      - file: docs/explanation/architecture
