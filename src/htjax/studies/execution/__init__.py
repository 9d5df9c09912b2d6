"""How a study runs: in blocks, on devices or workers, with its progress kept."""
