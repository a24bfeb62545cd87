"""The model, its formulas, parameters and micro moments, and the ``Problem`` that joins it to data."""
