"""The compiled logp, its maximum and its profiles."""
