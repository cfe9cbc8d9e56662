"""A model's penalty without the random variables that tie it to the model."""

from pymc_brpl._pymc_model.marks import penalties_in
from pymc_brpl._pytensor.compiling import substitute


def bare_penalty(model):
    """Give the penalty as a function of the parameters alone, as JAX needs it outside a logp."""
    ((_, mark),) = penalties_in(model)
    return substitute([mark], {rv: model.rvs_to_values[rv] for rv in model.observed_RVs})[0]
