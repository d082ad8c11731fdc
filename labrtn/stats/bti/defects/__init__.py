"""The population of defects behind the recovery traces of many small devices under one stress condition.

Start with `population.py`, which has `fit_population`. Its data pass through `cycles.py`, `log_time_bins.py`
and `campaign.py`. Its model is in `occupancy.py`, `bin_likelihood.py` and `population_model.py`, and
`population_checks.py` tests that model. `charged.py`, `power_law.py` and `export.py` use its results.
"""
