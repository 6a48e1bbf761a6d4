"""Parses a matrix in MATLAB's notation, such as `[0 1; -0.64 -0.16]`. Nothing is evaluated."""

import re

from lqrjax.io._bounds import MOST_ENTRIES, InputError, excerpt, too_large

TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff")
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)
_TIGHT_COMMA = re.compile(r"\d,\d")
_SPACE_SEPARATOR = re.compile(r"[^, ] [^, ]")
_PADDED_FRACTION = re.compile(r"\d,0\d")


def decimal_comma(key: str, text: str) -> InputError:
    return InputError(
        f"{key} is ambiguous: a comma in {excerpt(text)} may be a decimal comma. Write decimals with a point, and "
        "separate entries with spaces."
    )


def _row(key: str, text: str, bare: bool) -> list[float]:
    text = " ".join(text.split())
    if _TIGHT_COMMA.search(text) and (bare or _SPACE_SEPARATOR.search(text) or _PADDED_FRACTION.search(text)):
        raise decimal_comma(key, text)
    words = re.split(" ?, ?| ", text.removesuffix(",").strip())
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise InputError(
                f"{key} holds {excerpt(word)}, which is not a real number. Expressions are not evaluated: write the "
                'numbers out, as in "[0 1; -0.64 -0.16]".'
            )
    return [float(word.lower().replace("d", "e")) for word in words]


def parse_matrix(key: str, text: str, *, flag: bool = False) -> list[list[float]]:
    """The rows, all of one length. Only in a `flag` may commas separate numbers without brackets around them."""
    if len(text) > 64 * MOST_ENTRIES or len(re.split(r"[\s,;]+", text, maxsplit=2 * MOST_ENTRIES)) > 2 * MOST_ENTRIES:
        raise too_large(key)
    text = re.sub(r"(?<![\d.])%[^\n]*", "", text.translate(TYPOGRAPHY))  # a comment, but not a percentage
    text = re.sub(r"\.\.\.[ \t]*\n", " ", text)
    text = text.strip().removesuffix(";").rstrip()
    transposed = text.endswith(("]'", "].'"))
    text = text.removesuffix("'").removesuffix(".") if transposed else text
    bracketed = text.startswith("[") and text.endswith("]")
    text = text[1:-1].strip() if bracketed else text
    if text.startswith("[") and text.endswith("]"):  # nested lists
        text = re.sub(r"\][\s,;]*\[", ";", text[1:-1].replace("\n", " "))
    rows = [_row(key, row, not (bracketed or flag)) for row in re.split("[;\n]", text) if row.strip()]
    check_rectangular(key, rows)
    return [list(column) for column in zip(*rows, strict=True)] if transposed else rows


def check_rectangular(key: str, rows: list[list[float]]) -> None:
    for k, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{key} is ragged: row 1 has {len(rows[0])} entries, and row {k + 1} has {len(row)}. Give every row "
                "the same length."
            )
