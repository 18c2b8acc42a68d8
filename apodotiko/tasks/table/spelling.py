"""Whether two labels or categories look like spellings of one."""

import re
from difflib import SequenceMatcher

_SYNONYMS = (
    {"yes", "y", "true", "t", "1", "ja", "oui", "si", "sí", "pos", "positive"}
    | {"j", "sim", "wahr", "vrai", "verdadero", "vero", "waar"},
    {"no", "n", "false", "0", "nein", "non", "neg", "negative"} | {"nee", "não", "falsch", "faux", "falso", "onwaar"},
)
_OPPOSING = re.compile(r"(a|ab|anti|dis|fe|i[lmnr]|no[nt]?|un)[ _-]?")  # As in abnormal and female.
_OPPOSITES = (("hyper", "hypo"), ("micro", "macro"), ("inter", "intra"), ("in", "out"), ("north", "south"))
_WORD = re.compile(r"[^\W_]+")
_IDLE_MARKS = re.compile(r"(?<=[^\W\d])[ _.-]+(?=\w)|[.!]$")


def bare(value: str) -> str:
    """Without the marks that change no meaning. Those of 1.5 and A- stay."""
    return _IDLE_MARKS.sub("", value)


def are_the_same(one: str, other: str) -> bool:
    return bare(one) == bare(other) or any({one, other} <= words for words in _SYNONYMS)


def are_alike(one: str, other: str) -> bool:
    if re.findall(r"\d+", one) != re.findall(r"\d+", other):
        return False
    # Stage I and stage II differ in a word that is too short for a slip.
    differing = set(_WORD.findall(one)) ^ set(_WORD.findall(other))
    if len(differing) == 2 and len(_WORD.findall(one)) > 1 and all(len(it) <= 3 for it in differing):
        return False
    if any(one.replace(*pair) == other or other.replace(*pair) == one for pair in _OPPOSITES):
        return False
    short, long = sorted((one, other), key=len)
    if long.endswith(short) and _OPPOSING.fullmatch(long.removesuffix(short)):
        return False
    is_cut_short = short.isalpha() and long.startswith(short) and not set(long) <= set("ivxab")
    return is_cut_short or sorted(one) == sorted(other) or SequenceMatcher(None, one, other).ratio() >= 0.8
