"""A video's sound, as coded packets that are copied and never decoded on the way in."""
