"""The tables and displays that describe a fit."""
