"""From tables, formulas and arrays to validated studies."""
