"""Video to .nerv files and back. The public functions are those of the `jaxnerv` package."""
