"""The names of months in every official language, from Babel's copy of the Unicode locale data."""

import functools
import pickle
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

WORD = re.compile(r"(?:[^\W\d_]|(?![\d،])[\u0590-\u1cff])+")  # with the vowel signs of Thai, …
_ROMAN_MONTHS = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")


class _Vocabulary(NamedTuple):
    months: dict[str, dict[str, int]]  # the month that a word names, in each locale that has it
    fillers: set[str]  # the other words of a date: weekdays, and such as "de" and "г"


def plain(text: str) -> str:
    """Text in lower case, without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def _names(calendar: dict[str, dict[str, object]]) -> list[tuple[int, list[str]]]:
    """The words of each full or short name of a month or a weekday, with its number."""
    forms = (each.get(width) for each in calendar.values() for width in ("wide", "abbreviated"))
    names = (pair for each in forms if isinstance(each, dict) for pair in each.items())
    return [(i, WORD.findall(plain(name))) for i, name in names if not re.search(r"\d", name)]


@functools.cache
def _vocabulary(is_english: bool) -> _Vocabulary:
    """Reading all the locales takes half a second, so it waits for a word that is not English."""
    from babel import core, localedata

    spoken = core.get_global("territory_languages").values()
    official = {x for each in spoken for x, about in each.items() if about["official_status"]}
    found = _Vocabulary(defaultdict(dict), {"of", "st", "nd", "rd", "th", "tues", "thur", "thurs"})
    for locale in ["en"] if is_english else localedata.locale_identifiers():
        if locale.partition("_")[0] not in official:
            continue
        with open(localedata.resolve_locale_filename(locale), "rb") as file:
            data = pickle.load(file)  # Babel's own cache would keep 100 MB of the rest
        whole, short = defaultdict[str, set[int]](set), defaultdict[str, set[int]](set)
        for month, words in _names(data.get("months", {})):
            whole[name := "".join(words)].add(month)
            without_vowels = name[:1] + re.sub("[aeiou]", "", name[1:])  # as in Excel's Mrz
            for word in (*(name[:n] for n in range(3, len(name))), without_vowels[:3]):
                short[word if len(word) > 2 else ""].add(month)
        for word, (month, *others) in (short | whole).items():
            if word and not others and word != "thang":  # which only means "month"
                found.months[word][locale] = month
        found.fillers.update(word for _, words in _names(data.get("days", {})) for word in words)
        for form in map(str, data.get("date_formats", {}).values()):
            found.fillers.update(WORD.findall(plain(re.sub("('.*?')|[A-Za-z]", r"\1 ", form))))
    return found


@functools.lru_cache(maxsize=1000)
def month_word(words: tuple[str, ...]) -> str | None:
    """The month's name among a date's words, "" if there is none, or None if one is unknown."""
    for months, fillers in map(_vocabulary, (True, False)):
        kept = "".join(word for word in words if word not in fillers)
        # "mar" is a Tuesday too, so the last word that can be the month is taken.
        for name in ("".join(words), kept, *reversed(() if kept else words)):
            if name in months:
                return name
        if not kept:
            return ""
    return None


def months_of(names: Collection[str]) -> dict[str, int]:
    """The month of each name that has one, in the language that explains most of the names.

    So "listopad" is November among Polish names and October among Croatian ones, and alone neither.
    """
    if {*_ROMAN_MONTHS} <= {*names}:
        return {name: _ROMAN_MONTHS.index(name) + 1 for name in names if name in _ROMAN_MONTHS}
    keys = {name: "".join(WORD.findall(plain(name))) for name in names if name}
    known = _vocabulary(all(key in _vocabulary(True).months for key in keys.values())).months
    meanings = {name: known[key] for name, key in keys.items() if key in known}
    votes = Counter(locale for each in meanings.values() for locale in each)
    best = [locale for locale, count in votes.items() if count == max(votes.values())]
    options = {
        name: {each[x] for x in best if x in each} or {*each.values()}
        for name, each in meanings.items()
    }
    return {name: month for name, (month, *others) in options.items() if not others}
