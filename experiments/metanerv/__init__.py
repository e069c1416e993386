"""MetaNeRV's trainer and tables."""
