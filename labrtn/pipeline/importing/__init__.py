"""Importing files from other tools as the traces of a run."""
