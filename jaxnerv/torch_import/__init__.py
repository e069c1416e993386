"""From the NeRV and HNeRV authors' PyTorch checkpoints to .nerv files, without torch."""
