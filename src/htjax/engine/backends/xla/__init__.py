"""Tiles of draws that share their steps, compiled by XLA. They run any equations."""
