"""Learning laws: from the features and the gradient, the rate of the estimate θ."""
