"""Backward passes over the ring buffer, and the window that drives them."""
