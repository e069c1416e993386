"""The model of one's own that the published table of `jaxnerv benchmark` includes."""
