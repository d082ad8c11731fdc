"""The factor that turns a standard error into the half-width of a 95% confidence interval."""

Z95 = 1.959964  # the 97.5% quantile of the standard normal distribution
