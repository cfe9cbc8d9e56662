"""The likelihood and penalties under any random terms, in time that is linear in the rows."""
