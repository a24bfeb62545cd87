"""Confidence sets for the sampler: clustered by market, and valid when parameters are only set-identified."""
