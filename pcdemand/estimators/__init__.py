"""The estimators, their registry, and the ``Estimate`` that each returns."""
