"""Inversion of shares that are thinner than one simulated consumer."""
