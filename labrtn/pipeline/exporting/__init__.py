"""Exporting a run: its tables and its traces, in the form that `labrtn.formats` writes to files."""
