"""Turns the stored results of runs into tables and sentences. Nothing here draws or writes HTML.

`statistics` and `lifetime` choose the traces and call the fits in `labrtn.stats`. The other modules put their
results, and the state of a run, into words for the command line and for `labrtn.view`.
"""
