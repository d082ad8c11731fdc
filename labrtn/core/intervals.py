"""The confidence level of labrtn's intervals, which is 95%."""

Z95 = 1.959964  # the 97.5% quantile of the standard normal distribution
