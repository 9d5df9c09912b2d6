"""One page on a study, to hand to a reviewer."""
