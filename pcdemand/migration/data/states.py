"""The fifty states and the District of Columbia."""

_ABBREVIATIONS = (
    "AL AK -- AZ AR CA -- CO CT DE DC FL GA -- HI ID IL IN IA KS KY LA ME MD MA MI MN MS "
    "MO MT NE NV NH NJ NM NY NC ND OH OK OR PA -- RI SC SD TN TX UT VT VA -- WA WV WI WY"
)
#: Postal abbreviations by FIPS code. The codes run from 1, and five are unused.
STATES = {code: name for code, name in enumerate(_ABBREVIATIONS.split(), 1) if name != "--"}
LAST_STATE = max(STATES)
