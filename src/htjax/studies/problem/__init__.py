"""Which runs a study makes: the problem, its draws and its gains."""
