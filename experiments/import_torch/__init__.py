"""An imported checkpoint's accuracy."""
