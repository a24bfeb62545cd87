"""From the bytes of a file to a data frame."""
