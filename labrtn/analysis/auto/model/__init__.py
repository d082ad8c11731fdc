"""The model of a trace, and the scaled form of the trace that it describes."""
