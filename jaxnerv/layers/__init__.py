"""Pure building blocks of the models. Feature maps are (batch, height, width, channel)."""
