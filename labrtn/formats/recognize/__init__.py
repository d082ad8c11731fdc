"""Recognizes what a single heading, unit, written number or column of numbers means.

`names` interprets headings, `units` parses units, `numbers` parses numbers in any spelling, and `heuristics`
tests the values of a column. They know nothing of files or tables. Both `readers` and `infer` build on them.
"""
