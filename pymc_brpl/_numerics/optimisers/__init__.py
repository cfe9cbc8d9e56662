"""General routines for maxima and roots, which know nothing of meta-analysis."""
