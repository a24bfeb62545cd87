"""The largest jobs that are accepted. The limits catch a slip of several digits, and lie well above real data.

Call ``check_limit`` or ``check_memory`` before anything large is allocated, so that the refusal comes at once.
"""

import os
import sys
from contextlib import suppress

from pcdemand.errors import InputError

GB = 10**9
FLOAT_BYTES = 8
MOST_FILE_BYTES = 8 * GB  # once unpacked
MOST_ROWS = 50_000_000
MOST_PRODUCTS = 200_000  # in one market
MOST_COLUMNS = 5_000  # of one formula
MOST_DRAWS = 1_000_000  # in one market
MOST_REPEATS = 1_000_000  # of anything that is done one after another: starts, steps, samples or resamples
LEAST_MEMORY = 16 * GB  # allowed on any machine, which may have swap space


def check_limit(count: int, most: int, fact: str, remedy: str) -> None:
    """Refuse a count above its limit.

    ``fact`` states the count, as in ``f"The products have {n_rows:,} rows"``, and ``remedy`` is a sentence.
    """
    if count > most:
        raise InputError(f"{fact}, and the limit is {most:,}. {remedy}")


def check_setting(argument: str, value: int, most: int) -> None:
    """Refuse a whole number that the user gave, if it is above its limit."""
    check_limit(value, most, f"{argument} is {value:,}", "Lower it.")


def check_memory(n_bytes: float, subject: str, remedy: str) -> None:
    """Refuse arrays that would not fit in memory. ``subject`` names them, as in ``"A matrix of 9 by 9 products"``."""
    if n_bytes > memory_limit():
        raise InputError(
            f"{subject} would need about {in_words(n_bytes)} of memory, and the limit here is "
            f"{in_words(memory_limit())}. {remedy}"
        )


def memory_limit() -> int:
    """The machine's memory in bytes, and at least ``LEAST_MEMORY``, unless ``ulimit`` allows this process less."""
    limit = LEAST_MEMORY
    with suppress(AttributeError, ValueError, OSError):  # not every system says
        limit = max(limit, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            allowed = resource.getrlimit(kind)[0]
            if allowed != resource.RLIM_INFINITY:
                limit = min(limit, allowed)
    return limit


def in_words(n_bytes: float) -> str:
    """A size such as ``3.1 GB`` or ``12 MB``."""
    if n_bytes >= GB:
        return f"{n_bytes / GB:,.1f} GB"
    return f"{max(n_bytes / 1e6, 1):.0f} MB"
