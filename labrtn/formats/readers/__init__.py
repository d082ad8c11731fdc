"""The readers, each of which turns one file format into `Table` objects.

`detect.read_tables` picks the reader. No reader chooses the time or the signal: `labrtn.formats.infer` does.
"""
