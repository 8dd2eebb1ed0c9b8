"""Several processes: collectives, and the way back from spawned ranks."""
