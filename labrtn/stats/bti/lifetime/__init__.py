"""One joint fit of an accelerated stress test, and the shift and the lifetime that it predicts in use.

Start with `fit.py`, which has `fit_bti`. The work is done in this order:

1. `readings.py` averages the measured shifts at a few readout points (`points.py`).
2. `scatter.py` estimates how the devices differ, and pools them into one mean for each point.
3. `inference.py` fits each model of `laws.py` and `cet.py`, and `ensemble.py` averages over the models.
4. `forecast.py` answers a question about use (`use.py`), with the help of `percentiles.py` and `design.py`.

`measured.py` gives the tables that need no model. A condition is one stress voltage at one temperature.
"""
