"""Files that hold results: written whole or not at all, and read without running anything in them."""
