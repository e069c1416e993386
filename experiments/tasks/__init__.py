"""The four tasks against the classical filters that a user already has."""
