"""What is done with a stream's messages, for each kind of pipeline."""
