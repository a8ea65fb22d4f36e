"""Fitting circuits to a device, and running them on any provider's sampler."""
