"""The ways to turn frames into a segment's bytes and back. Start with contract.py."""
