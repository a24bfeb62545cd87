"""Logit estimators that keep the zero shares, as the outcome of sampling few consumers."""
