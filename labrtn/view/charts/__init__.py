"""The design of each figure, as a `Chart`."""
