"""From a user's PyMC graph to a linear Gaussian model, or to the reason why it is not one."""
