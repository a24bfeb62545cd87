"""``CountMLE``: demand from counts of buyers, whose shares are too noisy to invert. docs/counts.md has the method."""
