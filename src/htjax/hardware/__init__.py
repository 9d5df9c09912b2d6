"""A study's controller without its plant: live in Python, and as C."""
