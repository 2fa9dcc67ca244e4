"""Many fits at once: batches, simulation studies and the bootstrap."""
