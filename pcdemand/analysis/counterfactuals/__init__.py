"""Edited markets, their new equilibria, and the ranges that zeros leave."""
