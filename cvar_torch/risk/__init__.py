"""The mathematics of the limit: distributions, estimators, multipliers and bounds."""
