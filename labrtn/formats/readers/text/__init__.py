"""Finds the tables in delimited text, or in the rows of a sheet.

1. `delimited` splits text into rows of cells, and `arrow_csv` parses long regular stretches quickly.
2. `cells` and `clocks` tell what each cell holds.
3. `blocks` finds the blocks of data among the rows.
4. `tables` turns each block into a `Table`, with `headings` and `numbers`.
"""
