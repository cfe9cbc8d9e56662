"""The probability of a study's count, with its true effect integrated out."""
