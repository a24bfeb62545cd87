"""Inversion by counted or logit choices: the transport solver, and the bounds on zeros."""
