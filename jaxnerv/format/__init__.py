"""The bytes of a .nerv file, as docs/file-format.md specifies them."""
