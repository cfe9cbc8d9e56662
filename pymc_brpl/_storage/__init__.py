"""What pickles hold, and how those of earlier formats open."""
