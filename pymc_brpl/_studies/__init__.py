"""The description of a model that everything else uses: rows, random terms and parameters."""

from pymc_brpl._studies.studies import Studies

__all__ = ["Studies"]  # pickles of format 1 look for it here
