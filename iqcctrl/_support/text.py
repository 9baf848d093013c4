"""The user's names in a terminal and in HTML; `plots/_names.py` has them in figures."""

import html
import re
import unicodedata

# These two joiners are part of the spelling of Persian and Indic words, and move nothing.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """Return `text` on one line, with each control character spelt as Python spells it."""
    if text.isprintable():
        return text
    return "".join(
        c if c in _JOINERS or unicodedata.category(c) == "Zs" or c.isprintable() else ascii(c)[1:-1]
        for c in text
    )


def as_html(text: str) -> str:
    """Return HTML that shows `text`, and in which MathJax finds no formula."""
    # MathJax matches no delimiter across elements, and each of its delimiters has one of these.
    escaped = html.escape(printable(text))
    return re.sub(r"[$\\]", lambda match: f"<span>&#{ord(match[0])};</span>", escaped)
