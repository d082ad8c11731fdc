"""The default analysis: a factorial hidden Markov model of the defects, the meter and the noise.

`analyze.py` is the entry point. `model` defines the model, `signals` holds tools that need no model,
`inference` fits a model of a given structure, `search` chooses the structure, and `readout` turns the best
fit into a result and checks it. `thresholds.py` holds the numbers that shape decisions. The equations are in
docs/explanation/analysis.md.
"""
