"""Writes tables and traces to files for other tools, as `labrtn export` does."""
