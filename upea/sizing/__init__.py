"""Predict a plan's error on a backend, and choose its form and size."""
