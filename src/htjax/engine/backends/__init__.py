"""The ways to lay the solver out on a machine. They hold no numerical method."""
