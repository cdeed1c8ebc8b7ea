"""Scripts that fit the weights in `streamsmc.audio`. The package does not need them to run."""
