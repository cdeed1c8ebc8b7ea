"""Engines that need no particles.

A linear Gaussian model gets the Kalman filter and the Rauch-Tung-Striebel smoother. A model with
finitely many states gets the forward-backward and Viterbi recursions.
"""
