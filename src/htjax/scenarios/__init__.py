"""Named, ready problems."""
