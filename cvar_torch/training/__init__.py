"""The loop that drives every algorithm, and the choice and verdict that end it."""
