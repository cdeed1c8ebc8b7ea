"""Notes or taps, followed for their beat."""
