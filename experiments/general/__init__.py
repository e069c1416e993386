"""The measurements behind docs/general.md."""
