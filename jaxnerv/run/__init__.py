"""The shell around the pure steps: devices, checkpoints, progress and logs."""
