"""Benchmarks and long checks, outside the test run: `python -m tests.benchmarks.NAME`."""
