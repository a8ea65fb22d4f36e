"""Run a plan: on Aer, by exact sampling, on a user's backend or sampler, or on IBM's service."""
