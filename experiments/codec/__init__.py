"""Whole commands of NeRV's codec."""
