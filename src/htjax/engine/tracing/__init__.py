"""From a model and a tuner to a graph of operations, for one draw."""
