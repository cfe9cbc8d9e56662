"""Does the BCG vaccine protect better far from the equator?

The 13 trials are from Colditz et al. 1994, JAMA 271:698, as tabulated in the R package metadat.
"""

import pymc_brpl as brpl

trials = brpl.datasets.bcg()
print(brpl.fit("log_rr ~ latitude", data=trials, variance="variance", labels="trial"))
