"""Error models: from a state and an estimate θ, the features, the error and the gradient."""
