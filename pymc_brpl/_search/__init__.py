"""The objective, its maximum and its profiles."""
