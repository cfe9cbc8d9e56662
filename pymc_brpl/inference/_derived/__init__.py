"""Functions of the parameters: reading their expressions, and finding their limits and tests."""
