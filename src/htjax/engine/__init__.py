"""Joins a model and a tuner into a vector field, and integrates it for a batch of draws."""
