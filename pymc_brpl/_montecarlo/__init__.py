"""Simulated replicates, and what is counted from them."""
