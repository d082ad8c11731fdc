"""Reading and writing a run folder, which is where measurement and analysis meet.

A run folder holds the samples in Zarr arrays (`arrays`), a journal with a line for each event (`journal`),
sets of analysis results (`results`) and corrections by hand (`corrections`). `tables` joins them into pandas
tables. `layout` names the files and the columns, and `labrtn.core.records` has the types of the lines.
"""
