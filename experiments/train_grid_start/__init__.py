"""The command for `experiments.assets.grid_start`, under the name that was released."""
