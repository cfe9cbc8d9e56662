"""The search over several variances and correlations, for any random terms."""
