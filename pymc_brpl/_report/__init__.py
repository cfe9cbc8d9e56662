"""Derived tables, displays and storage."""
