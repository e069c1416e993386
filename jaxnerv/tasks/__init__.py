"""Denoising, inpainting, interpolation and upscaling. None needs a clean copy of the video."""
