"""The penalty for counts, and the maxima over the coefficients that it is built on."""
