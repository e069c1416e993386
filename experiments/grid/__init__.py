"""The grid model's speed."""
