"""The rate at which the trainers load clips."""
