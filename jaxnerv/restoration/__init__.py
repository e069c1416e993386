"""The tasks' learned starts: aligned neighbours, weighed and cleaned by a small learned network."""
