# The algorithm's own: recursive for pg_cvar_sa, otherwise the quantile of the latest batches.
_target_: null
