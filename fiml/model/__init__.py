"""From syntax to a parameter table, and from a parameter table to implied moments."""
