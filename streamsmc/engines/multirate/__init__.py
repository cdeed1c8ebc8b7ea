"""Slow parameters on a grid of knots that is coarser than the signal (Fong and Godsill)."""
