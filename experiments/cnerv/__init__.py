"""CNeRV's tables."""
