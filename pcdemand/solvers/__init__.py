"""Optimisers that know no economics."""
