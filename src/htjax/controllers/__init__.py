"""Ready controllers for a `Loop`."""
