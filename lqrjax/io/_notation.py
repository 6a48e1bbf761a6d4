"""Parses a matrix in MATLAB's notation, such as `[0 1; -k/m -0.16]`, or as NumPy prints one."""

import re
from collections.abc import Callable, Iterator

from lqrjax.io._arithmetic import LONGEST, NUMERAL, as_float, evaluate
from lqrjax.io._bounds import MOST_ENTRIES, InputError, excerpt, too_large

TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff")
)
MOST_ARITHMETIC = 200_000  # characters of it in one matrix
_NUMBER = re.compile(rf"[+-]?(?:{NUMERAL}|inf|infinity|nan)", re.ASCII | re.IGNORECASE)
_TIGHT_COMMA = re.compile(r"\d,\d")
_SPACE_SEPARATOR = re.compile(r"[^, ] [^, ]")
_PADDED_FRACTION = re.compile(r"\d,0\d")
_WRAPPER = re.compile(r"(?:\w+\.)?(?:array|Array|matrix|tensor)\(\s*(\[.*\])\s*(?:,[^\[\]]{0,200})?\)", re.DOTALL)
Lookup = Callable[[str], float | None]


def decimal_comma(key: str, text: str) -> InputError:
    return InputError(
        f"{key} is ambiguous: a comma in {excerpt(text)} may be a decimal comma. Write decimals with a point, and "
        "separate entries with spaces."
    )


def _entries(text: str) -> Iterator[str]:
    """As in MATLAB, `a -b` is two entries, and `a - b` and `(a -b)` are one."""
    pieces, depth = re.split("( ?, ?| )", text), 0
    entry: list[str] = []
    for word, gap, following in zip(pieces[::2], [*pieces[1::2], ""], [*pieces[2::2], ""], strict=True):
        depth += word.count("(") - word.count(")")
        operator = (
            word.endswith(tuple("+-*/^"))
            or following in ("+", "-")
            or following.startswith(("*", "/", "^", ".*", "./", ".^"))
        )
        entry.append(word)
        if gap and (depth > 0 or (gap == " " and operator)):
            entry.append(gap)
        else:
            yield "".join(entry)
            entry = []


def _row(key: str, text: str, bare: bool, bracketed: bool, lookup: Lookup) -> tuple[list[float], int]:
    """The entries, and the characters of arithmetic among them."""
    text = " ".join(text.split())
    if _TIGHT_COMMA.search(text) and (bare or _SPACE_SEPARATOR.search(text) or _PADDED_FRACTION.search(text)):
        raise decimal_comma(key, text)
    row, cost = [], 0
    for entry in _entries(text.removesuffix(",").strip()):
        if _NUMBER.fullmatch(entry):
            row.append(as_float(entry))
        elif bracketed and re.fullmatch(rf"[+-]?{NUMERAL} - {NUMERAL}", entry[:LONGEST]):
            raise InputError(
                f"{key} holds '-' with a space on both sides, in {excerpt(entry)}. Write -2 for an entry, "
                "or 1-2 for a difference."
            )
        elif (cost := cost + len(entry)) <= MOST_ARITHMETIC:
            row.append(evaluate(key, entry, lookup))
    return row, cost


def _without_comments(key: str, text: str) -> str:
    # After a digit, a % that no words follow is a percentage, which is refused later.
    text = re.sub(r"(?<![\d.])%[^\n]*", "", text)
    text = re.sub(r"%(?=[ \t%]{0,80}(?:[^\W\d]|\n))[^\n]*", "", text) if "[" in text or "\n" in text.strip() else text
    if re.search(r"\.\.\.,?[ \t]{0,80}(?:[-\d]|\s{0,80}\[)", text) and "]" in text and ";" not in text:
        raise InputError(
            f"{key} was cut short with ... when it was printed. Print it with threshold=sys.maxsize, or use .npz."
        )
    return re.sub(r"\.\.\.[^\n]*+\n?", " ", text)


def parse_matrix(key: str, text: str, *, flag: bool = False, lookup: Lookup = lambda name: None) -> list[list[float]]:
    """The rows, all of one length. Only in a `flag` may commas separate numbers without brackets around them."""
    if len(text) > 64 * MOST_ENTRIES or len(re.split(r"[\s,;]+", text, maxsplit=2 * MOST_ENTRIES)) > 2 * MOST_ENTRIES:
        raise too_large(key)
    text = _without_comments(key, text.translate(TYPOGRAPHY)).strip().removesuffix(";").rstrip()
    text = re.sub(r"\bnp\.(?:float|int)\d\d\(", "(", wrapped[1] if (wrapped := _WRAPPER.fullmatch(text)) else text)
    transposed = text.endswith(("]'", "].'"))
    text = text.removesuffix("'").removesuffix(".") if transposed else text
    bracketed = text.startswith("[") and text.endswith("]")
    text = text[1:-1].strip() if bracketed else text
    if text.startswith("[") and text.endswith("]"):  # nested lists
        text = re.sub(r"\][\s,;]*+\[", ";", text[1:-1].replace("\n", " "))
    rows, spent = [], 0
    for line in filter(str.strip, re.split("[;\n]", text)):
        row, cost = _row(key, line, not (bracketed or flag), bracketed, lookup)
        if (spent := spent + cost) > MOST_ARITHMETIC:
            raise InputError(f"{key} has more than {MOST_ARITHMETIC:,} characters of arithmetic. Save it as numbers.")
        rows.append(row)
    # NumPy wraps a long vector at the width of the page, which leaves a shorter last line.
    if ";" not in text and rows[1:] and len(rows[-1]) < len(rows[0]) > 3 and len({len(row) for row in rows[:-1]}) == 1:
        rows = [[entry for row in rows for entry in row]]
    check_rectangular(key, rows)
    return [list(column) for column in zip(*rows, strict=True)] if transposed else rows


def check_rectangular(key: str, rows: list[list[float]]) -> None:
    for k, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{key} is ragged: row 1 has {len(rows[0])} entries, and row {k + 1} has {len(row)}. Give every row "
                "the same length."
            )
