"""The clips of docs/gallery.md."""
