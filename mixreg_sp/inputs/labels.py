"""Warnings about labels that may be mistyped. The labels themselves are never changed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..exceptions import DataWarning, warn
from .columns import drop_unused, labelled_codes, to_categorical

# Control characters other than NUL and white space, soft hyphens, and marks without width.
_UNPRINTED = "\x01-\x08\x0e-\x1f\x7f-\x9f\xad\u200b-\u200f\u202a-\u202e\u2060-\u2069\ufeff"
_INVISIBLE = re.compile(f"[{_UNPRINTED}]")
# A tab, a line break or a field separator may stand for a space, or for nothing.
_BREAKS = re.compile("[\t-\r\x1c-\x1f\x85]")
# Genotypes such as AA, Aa and aa differ only in case, on purpose.
_GENOTYPE = re.compile(r"(?:([a-z])\1)+")


def _keys(labels: Sequence[Any], for_break: str = " ") -> list[str]:
    """Each label, normalised for case, Unicode form, stray spaces and a final full stop."""
    # Joined into one string for speed, because there may be a million identifiers.
    text = "\0".join(map(str, labels)) + "\0"
    if text.count("\0") > len(labels):
        # Labels with NUL inside are binary, so leave them. At an end it is only padding.
        unpadded = [str(label).strip("\0") for label in labels]
        if any("\0" in label for label in unpadded):
            return list(map(str, labels))
        text = "\0".join(unpadded) + "\0"
    text = _BREAKS.sub(for_break, text)
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold()
    text = " ".join(text.split()).replace("\0 ", "\0")
    return re.sub("[. ]+\0", "\0", text).split("\0")[:-1]


def look_alikes(levels: Sequence[Any], name: str) -> list[str]:
    """A message, if some of these distinct labels differ only in how they were typed."""
    if not any(issubclass(kind, str) for kind in set(map(type, levels))):
        return []
    keys = _keys(levels)
    # A tab that every label has is a separator.
    if _BREAKS.search("".join(map(str, levels))) and not all(map(_BREAKS.search, map(str, levels))):
        keys = min(keys, _keys(levels, ""), key=lambda one: len(set(one)))
    n_spare = len(keys) - len(set(keys))
    if not n_spare:
        return []
    is_genotypes = all(map(_GENOTYPE.fullmatch, keys)) and all(map(str.isalpha, levels))
    if is_genotypes and any(not (label.isupper() or label.islower()) for label in levels):
        return []
    second = int(pd.Index(keys).duplicated().argmax())
    pair = levels[keys.index(keys[second])], levels[second]
    # Two forms of one letter look alike in print.
    is_invisible = len({unicodedata.normalize("NFKC", str(label)) for label in pair}) == 1
    shown = " and ".join(map(ascii if is_invisible else repr, pair))
    more = f", so its {len(keys)} labels may be {len(keys) - n_spare}" * (len(keys) > 2)
    strays = sorted({c for label in pair for c in str(label) if unicodedata.category(c)[0] == "C"})
    spaced = len({" ".join(str(label).split()) for label in pair}) == 1
    removals = "".join(f".str.replace({c!a}, {' ' * spaced!r})" for c in strays)
    return [
        f"{name!r} has the labels {shown}, which differ only in how they were typed but count "
        f"as two{more}. Clean the column with "
        f".astype('string'){removals}.str.normalize('NFKC').str.casefold().str.strip()"
        ".str.rstrip('.'), or if they do differ, give them other names or numbers."
    ]


def of_categories(code: str, values: pd.Categorical, declared: Sequence[Any]) -> list[str]:
    """Warnings about a factor's levels. ``declared`` includes the unused levels."""
    # C() says that categories are intended, and levels= that these exact ones are.
    hint = "" if code.startswith("C(") else labelled_codes(declared, code)
    if hint:
        n = len(values.categories)
        return [f"{code!r} became {n} categories.{hint} If categories are meant, write C({code})."]
    is_stated = "levels=" in code.replace(" ", "")
    return [] if is_stated else look_alikes(values.categories.tolist(), code)


def of_comparison(column: pd.Series, name: str, literals: set[object]) -> list[str]:
    """Warnings about a term such as ``I(site == 'North')``, which does not match 'NORTH'."""
    named = sorted(text for text in literals if isinstance(text, str))
    others = [label for label in column.dropna().unique() if label not in literals]
    by_key = dict(zip(_keys(named), named, strict=False))
    for key, label in zip(_keys(others), others, strict=False):
        if key in by_key and isinstance(label, str) and not _GENOTYPE.fullmatch(key):
            return look_alikes([by_key[key], str(label)], name)
    return []


def name_of(value: Any, argument: str) -> str:
    """The column that an argument was given, or the argument if that has no name."""
    name = value if isinstance(value, str) else getattr(value, "name", None)
    return name if isinstance(name, str) and name else argument


def read(column: pd.Series, name: str) -> pd.Categorical:
    """The labels of an argument to a fitted model, with a warning about any that look alike."""
    labels = drop_unused(to_categorical(column))
    for doubt in look_alikes(labels.categories.tolist(), name_of(column, name)):
        warn(DataWarning, doubt)
    return labels
