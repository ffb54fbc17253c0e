# The algorithm's own: recursive for pg_cvar_sa, otherwise pooled.
_target_: null
