"""Draws from the flat-prior posterior."""
