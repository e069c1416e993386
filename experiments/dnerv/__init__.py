"""DNeRV's tables."""
