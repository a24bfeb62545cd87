"""What the names of the IRS's county files say about them.

The names changed over the years, and their case varies. Alaska's outflows are ``co956akor.xls`` in 1995-96,
``co0607Ako.xls`` in 2006-07 and ``co0910oAK.xls`` in 2009-10, and the nation's are ``co0708us.dat`` in 2007-08.
"""

import re
from pathlib import PurePosixPath
from typing import NamedTuple

from pcdemand.migration.data.states import STATES

NATION = "us"
_PLACE = "|".join([NATION, *map(str.lower, STATES.values())])
STATE_FIRST = re.compile(rf"co\d{{3,4}}(?P<place>{_PLACE})(?P<direction>[io])[a-z]*")
DIRECTION_FIRST = re.compile(rf"co\d{{3,4}}(?P<direction>[io])(?P<place>{_PLACE})[a-z]*")
NATIONAL = re.compile(rf"c(?P<direction>[io])\d{{4}}(?P<place>{NATION})")
UP_TO_2006 = re.compile(r"co(\d{3}|9\d{3}|0[0-6]\d\d)\D")


class FileName(NamedTuple):
    """What a file's name says."""

    outflow: bool | None  #: None if it does not say
    place: str | None  #: a state's abbreviation in lower case, or ``NATION``; None unless it is one of the IRS's names


def read_name(path: PurePosixPath) -> FileName:
    """Read a file's name, or if that gives no direction, the names of the folders that it is in."""
    stem = path.name.lower().partition(".")[0]
    # "ohi" is Ohio's inflows up to 2006-07, and Hawaii's outflows afterwards.
    forms = (STATE_FIRST, DIRECTION_FIRST) if UP_TO_2006.match(stem) else (DIRECTION_FIRST, STATE_FIRST)
    for form in (*forms, NATIONAL):
        if found := form.fullmatch(stem):
            return FileName(found["direction"] == "o", found["place"])
    for part in reversed(path.parts):
        outflow = says_outflow(re.sub(r"county_?(in|out)", r"\1flow", part.lower()))
        if outflow is not None:
            return FileName(outflow, None)
    return FileName(None, None)


def says_outflow(text: str) -> bool | None:
    """Whether a name or heading speaks of outflows rather than inflows. None if it speaks of both or neither."""
    letters = re.sub("[^a-z]", "", text.lower())
    if ("outflow" in letters) == ("inflow" in letters):
        return None
    return "outflow" in letters
