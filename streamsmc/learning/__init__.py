"""Learning a model's parameters: from a whole series, or as a stream goes by."""
