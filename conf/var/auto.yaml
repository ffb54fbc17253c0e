# The algorithm's own.
_target_: null
