"""Tuning the parameters of a user's rule."""
