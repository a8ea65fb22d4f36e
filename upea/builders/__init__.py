"""From a problem to a plan: parametrised circuits and a table of settings."""
