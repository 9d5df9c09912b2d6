"""Speed and memory, as ratios to peers in one run at equal accuracy."""
