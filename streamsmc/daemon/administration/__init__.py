"""What `streamsmc state` does to a state directory, by way of the daemon if one has it."""
