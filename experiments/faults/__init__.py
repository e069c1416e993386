"""Kills, full disks and lost processes, and whether the same command then finishes."""
