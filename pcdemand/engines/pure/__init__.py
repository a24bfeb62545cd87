"""The numba engine: demand inversion for any shock or none."""
