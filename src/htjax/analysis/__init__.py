"""Numbers from trajectories: metrics, certificates, excitation and mergeable statistics."""
