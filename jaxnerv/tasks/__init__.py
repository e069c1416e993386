"""Uses of a fitted network other than storage. None needs a clean copy of the video."""
