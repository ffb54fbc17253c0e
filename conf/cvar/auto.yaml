# The algorithm's own: recursive for pg_cvar_sa, otherwise batch.
_target_: null
