"""Numba kernels for the usual market: random tastes, no nests, and at most ``LARGE`` products."""
