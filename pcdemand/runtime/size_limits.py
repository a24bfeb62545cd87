"""The largest jobs that are accepted. They catch a slip of several digits, and lie well above real data."""

import os

GB = 10**9
MOST_FILE_BYTES = 8 * GB  # once unpacked
MOST_ROWS = 50_000_000
MOST_PRODUCTS = 200_000  # in one market
MOST_DRAWS = 1_000_000  # in one market
LEAST_MEMORY = 16 * GB  # allowed on any machine


def memory_limit() -> int:
    """The machine's memory in bytes, or ``LEAST_MEMORY`` if that is more or the system does not say."""
    try:
        return max(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), LEAST_MEMORY)
    except (AttributeError, ValueError, OSError):
        return LEAST_MEMORY


def in_words(n_bytes: float) -> str:
    return f"{n_bytes / GB:,.1f} GB" if n_bytes >= GB else f"{max(n_bytes / 1e6, 1):.0f} MB"
