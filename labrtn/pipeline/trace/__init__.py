"""The analysis of one stored trace, from its samples to its result line."""
