"""The quasi-Bayes estimator of Lima (2024), by sequential Monte Carlo."""
