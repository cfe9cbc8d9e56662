"""Intervals and tests from an `Analysis`, by every method that needs no simulation."""
