"""Numerical methods that know nothing of meta-analysis."""
