"""The only caller of user code: budget, cache, failures, best point, journal and workers."""
