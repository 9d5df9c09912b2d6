"""What can be asked of a problem. Each question is a `Work`, and what is made of its state."""
