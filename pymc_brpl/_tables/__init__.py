"""Users' tables: their columns, their rows, and the formulas that encode them."""
