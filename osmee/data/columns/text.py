"""What text stands for: a gap, a number, a date, or a label that is also spelt another way."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from unicodedata import normalize

import numpy as np

#: What Stata, SAS and spreadsheets leave for a missing value: nothing, spaces, "." or ".a".
_BLANK = re.compile(r"[\s\u200b\ufeff]*(\.[a-z]?)?\s*")
#: These nearly always mean a missing value too, but "NA" is also Namibia.
MISSING_WORDS = frozenset(
    ["na", "n/a", "n.a.", "nan", "<na>", "nat", "null", "#n/a", "#null!", "\\n", "?", "-", "--"]
)
_SEPARATED = re.compile(r"[-+\u2212]?(\d+,\d+|\d{1,3}([,.'\u2019\s]\d{3})+([.,]\d+)?)")
_DECORATED = re.compile(r"[-+\u2212]?([$€£]\s?[\d.,]+|[\d.,]+\s?[%€])|\u2212[\d.]+")
_MONTH = r"(\d\d?|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]{_MONTH}[-/. ]\d\d(\d\d)?|\d\d?[a-z]{{3}}\d{{4}}"
    rf"|{_MONTH}[/. ]\d\d?[,/] ?\d\d(\d\d)?)([t ].*)?"
)


def is_blank(value: Any) -> bool:
    return isinstance(value, str) and _BLANK.fullmatch(value) is not None


def is_missing_word(value: Any) -> bool:
    return isinstance(value, str) and value.strip().casefold() in MISSING_WORDS


def has_separators(value: Any) -> bool:
    """Tell whether text is a number with a decimal comma, or with marks between the thousands."""
    return isinstance(value, str) and _SEPARATED.fullmatch(value.strip()) is not None


def is_decorated_number(value: Any) -> bool:
    return isinstance(value, str) and _DECORATED.fullmatch(value.strip()) is not None


def is_date(value: Any) -> bool:
    return isinstance(value, str) and _DATE.fullmatch(value.strip().casefold()) is not None


def identity(label: Any) -> Hashable:
    """Give a key that is the same for 7, 7.0, "7" and " 7", and for True and "TRUE"."""
    if isinstance(label, bool | np.bool_):
        return str(label).lower()
    if not isinstance(label, str | numbers.Number):
        return label
    text = str(label).strip()
    with suppress(ArithmeticError):
        if "_" not in text and (number := Decimal(text)).is_finite():
            return number
    return text.lower() if text.lower() in ("true", "false") else text


def look(label: Any) -> Hashable:
    """Give a key that is the same for labels that differ only in case, spaces or form."""
    text = " ".join(normalize("NFKC", str(label)).strip(" .\u200b\ufeff").casefold().split())
    # As text, "1.1" and "1.10" or "01" and "1" may well be two things; "7" and "7.0" are not.
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)
