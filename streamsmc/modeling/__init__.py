"""Models, distributions, and their compilation into array kernels."""
