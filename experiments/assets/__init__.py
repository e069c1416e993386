"""What makes the shipped files, beside the trainers."""
