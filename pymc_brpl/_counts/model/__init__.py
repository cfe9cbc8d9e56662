"""The likelihood and the penalty of counts, as parts of a PyMC model."""
