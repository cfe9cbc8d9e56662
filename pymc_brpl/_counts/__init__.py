"""The exact likelihood of counts of events, its penalty, and the search for its maximum."""
