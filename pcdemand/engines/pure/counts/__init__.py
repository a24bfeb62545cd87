"""The likelihood of counts of buyers, with the mean utilities integrated out. docs/counts.md has the method."""
