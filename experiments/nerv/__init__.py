"""NeRV's tables and figures."""
