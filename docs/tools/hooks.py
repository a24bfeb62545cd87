"""MkDocs hooks that typeset the manual's equations, and set output apart from code.

Equations are written as GitHub and GitLab read them: in a `math` block, or between $` and `$. The site gets MathML,
which browsers draw with no script and no network.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert

BLOCK = re.compile(r"^```(math|output)[^\n]*\n(.*?)^```$", re.DOTALL | re.MULTILINE)
INLINE = re.compile(r"\$<code>(.*?)</code>\$", re.DOTALL)
CELL = re.compile(r"<td>.*?</td>")  # GitHub needs a bar in a table escaped even in code, where MkDocs shows the escape


def on_page_markdown(markdown: str, **_: Any) -> str:
    def replace(match: re.Match[str]) -> str:
        kind, text = match.groups()
        if kind == "math":
            return f'<div class="equation">{convert(text, display="block")}</div>'
        return f'<pre class="output">{html.escape(text)}</pre>'

    return BLOCK.sub(replace, markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Markdown has by now taken each inline equation for code, and so has left its backslashes alone."""
    page_html = CELL.sub(lambda match: match[0].replace(r"\|", "|"), page_html)
    return INLINE.sub(lambda match: convert(html.unescape(match[1])), page_html)
