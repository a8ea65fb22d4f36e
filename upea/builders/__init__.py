"""From a problem to a plan: one parametrised circuit and a table of settings."""
