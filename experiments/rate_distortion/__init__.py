"""Files against x264 and x265."""
