"""Spelling out numbers, with the rules of Unicode CLDR that the library unicode-rbnf applies."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from unicode_rbnf import RbnfEngine

MAX_CARDINAL_DIGITS = 15  # a longer number is read digit by digit

_ALIASES = {"nb": "no", "tl": "fil", "iw": "he", "cmn": "zh", "zh_TW": "zh_Hant", "zh_HK": "zh_Hant"}
_LOCALES_WITH_DECIMAL_POINT = re.compile(
    r"(ak|am|ar|ccp|chr|cy|ee|en|fa|fil|ga|he|hi|ja|km|ko|lrc|ms|mt|my|ne|qu|sw|ta|th|yue|zh|zu|de_CH|es_MX|es_US)(_|$)"
)
_JOINED_TO_WORDS = {"ja", "km", "ko", "lo", "my", "th", "yue", "zh"}  # no space is written around a number
CURRENCIES = {
    "$": ("dollar", "dollars", "cent", "cents"),
    "£": ("pound", "pounds", "penny", "pence"),
    "€": ("euro", "euros", "cent", "cents"),
    "₹": ("rupee", "rupees", "paisa", "paise"),
    "¥": ("yen", "yen", "sen", "sen"),
    "¢": ("cent", "cents", "", ""),
}
CURRENCY = f"[{''.join(CURRENCIES)}]"
SCALE = r"(?:thousand|[mb]illion|trillion)\b"
_SUFFIX = re.compile(r"'[^\W\d]")


class NumberSpeller:
    """Spells out cardinals and decimals in one language. The text must be in lower case, with straight apostrophes.

    `amount` is the pattern of a number, with the groups `whole` and `fraction`. `point` is the decimal mark's word.
    """

    def __init__(self, engine: RbnfEngine, locale: str) -> None:
        self._engine, self.rulesets = engine, list(engine.rulesets)
        self._space = "" if locale.partition("_")[0] in _JOINED_TO_WORDS else " "
        self._digit_names = [self._format(digit) or str(digit) for digit in range(10)]
        self.point = self._decimal_word()
        self._decimal_comma = not _LOCALES_WITH_DECIMAL_POINT.match(locale)
        group, point = (". ", ",") if self._decimal_comma else (",", ".")
        # Digits may be grouped in threes, or in twos as in India's 12,34,567. The Arabic separators (٬ and ٫) and
        # the Swiss apostrophe, as in 1'000, are accepted in every language.
        whole = rf"(?!0)\d{{1,3}}(?:(?:,\d\d){{0,6}}[{group}٬']\d{{3}})+(?!\d)|\d+"
        self.amount = rf"(?P<whole>{whole})(?:[{point}٫](?P<fraction>\d+))?"
        self._number = re.compile(self.amount)

    def spell(self, text: str) -> str:
        """Replace each number in `text` with words, and leave the other characters as they are."""
        return self._number.sub(lambda match: self._set_apart(self._decimal(match), match), text)

    def is_spoken_sign(self, text: str, position: int) -> bool:
        """Tell whether the symbol at `position` is read aloud, like "%", and so must not be dropped as punctuation."""
        return False

    def may_continue(self, token: str) -> bool:
        """Tell whether `token` ends in a number that the next token could continue."""
        return self._decimal_comma and token[-1:].isdecimal()

    def continues(self, text: str, following: str) -> bool:
        """Tell whether the token `following` belongs to the number in `text`, as in French "10 000"."""
        return bool(re.fullmatch(r"\W*(?!0)\d{1,3}( \d{3}){0,3}", text) and re.match(r"\d{3}(?!\w)", following))

    def _set_apart(self, words: str, match: re.Match[str]) -> str:
        """Put spaces around a spelled number, except before a suffix as in "B12's" or Turkish "5'te"."""
        return self._space + words + ("" if _SUFFIX.match(match.string, match.end()) else self._space)

    def _decimal(self, match: re.Match[str]) -> str:
        whole = self.cardinal(match["whole"])
        return self._space.join([whole, self.point, self.digits(match["fraction"])]) if match["fraction"] else whole

    def cardinal(self, written: str, ruleset: str | None = None) -> str:
        """Read a whole number, by the rules for plain cardinals or by one of the other `rulesets`."""
        digits = re.sub(r"\D", "", written)
        if len(digits) > MAX_CARDINAL_DIGITS or (len(digits) > 1 and int(digits[0]) == 0):
            return self.digits(digits)
        return self._format(int(digits), ruleset) or self.digits(digits)

    def digits(self, written: str) -> str:
        """Read a number digit by digit."""
        return self._space.join(self._digit_names[int(digit)] for digit in written if digit.isdecimal())

    def _format(self, number: int | str, ruleset: str | None = None) -> str:
        """Return the library's words for `number`, or an empty string if the language's rules do not cover it."""
        from unicode_rbnf.engine import RbnfError

        # "spellout-numbering" is only the fallback, because it writes the Chinese zero as 〇.
        for name in [ruleset] if ruleset else ["spellout-cardinal", "spellout-numbering"]:
            with suppress(RbnfError, RecursionError):
                words = self._engine.format_number(number, ruleset_names=[name]).text
                return "" if re.search(r"\d", words) else words.replace("\u200b", "")
        return ""

    def _decimal_word(self) -> str:
        """Find the word for the decimal mark, by spelling 2.5 and taking away the words for 2 and 5.

        If the language has no such word, a space parts the digits before the mark from those after it.
        """
        for name in self.rulesets:
            if name.startswith(("spellout-numbering", "spellout-cardinal")):
                both, two, five = (self._format(number, name) for number in ("2.5", 2, 5))
                if both.startswith(two) and both.endswith(five) and (word := both[len(two) : -len(five)].strip()):
                    return word
        return " "


class EnglishNumberSpeller(NumberSpeller):
    """Also spells out ordinals, years, decades, times, money, and the signs for percent, minus and "and"."""

    _SIGN = re.compile(rf"[%&]|{CURRENCY}|(?<![\w.-])[-−.]\d")

    def __init__(self, engine: RbnfEngine, locale: str) -> None:
        super().__init__(engine, locale)
        # Each rule sees only the digits that the rules before it have left.
        self._rules = [
            (re.compile(rf"(?<!\d)(?<!\d[.,]){pattern}"), read)
            for pattern, read in [
                (rf"(?P<sign>{CURRENCY}){self.amount}(?: (?P<scale>{SCALE}))?", self._money),  # $5 million
                (rf"{self.amount}(?P<sign>{CURRENCY})(?P<scale>)", self._money),  # 5€, with an empty scale
                (r"(?<!:)([01]?\d|2[0-4]):([0-5]\d)(?!:?\d)(?=(?P<am_pm>[ap]\.?m\b)?)", self._time),  # 9:05pm
                (r"(\d{1,3}(?:,\d{3})+|\d+)(?:st|nd|rd|th)(?=s?\b)", self._ordinal),  # 21st
                (r"([1-9]\d{0,2}0)'?s\b", self._decade),  # 1980s
                (r"((?:1[1-9]|20)\d\d)(?![.,]?\d|%)", self._year),  # 1984
            ]
        ]

    def spell(self, text: str) -> str:
        text = text.replace("&", " and ")
        if re.search(r"\d", text):
            text = re.sub(rf"(?<![\w.%-])[-−](?={CURRENCY}?\d)", " minus ", text)  # -5
            text = re.sub(rf"(?<={CURRENCY})(?=\.\d)", "0", text)  # $.50
            text = re.sub(r"(?<![\w.])\.(\d+)", lambda match: f" point {self.digits(match[1])} ", text)  # .5
            text = re.sub(r"(?<!\d)\d+(?:\.\d+){2,}", lambda match: match[0].replace(".", " point "), text)  # 1.2.3
            for pattern, read in self._rules:
                text = pattern.sub(read, text)
        return super().spell(text).replace("%", " percent ")

    def is_spoken_sign(self, text: str, position: int) -> bool:
        return bool(self._SIGN.match(text, position))

    def may_continue(self, token: str) -> bool:
        return token[-1:].isdecimal() and bool(re.search(CURRENCY, token))

    def continues(self, text: str, following: str) -> bool:
        """Tell whether the token `following` is spoken before the currency in `text`, as in "$5 million"."""
        return self.may_continue(text) and bool(re.match(SCALE, following.lower()))

    def _money(self, match: re.Match[str]) -> str:
        unit, units, cent, cents = CURRENCIES[match["sign"]]
        whole, fraction = match["whole"], match["fraction"] or "00"
        if match["scale"] or len(fraction) != 2 or not cent:
            return f" {self._decimal(match)} {match['scale'] or ''} {unit if match[0] == '1¢' else units} "
        main_units = f" {self.cardinal(whole)} {unit if whole == '1' else units} "
        if int(fraction) == 0:
            return main_units
        subunits = f" {self._format(int(fraction))} {cent if int(fraction) == 1 else cents} "
        return subunits if whole == "0" else main_units + subunits

    def _time(self, match: re.Match[str]) -> str:
        hour, minute = int(match[1]), int(match[2])
        if minute:
            return f" {self._format(hour)} {'oh' if minute < 10 else ''} {self._format(minute)} "
        on_the_hour = "o'clock" if 1 <= hour <= 12 else "hundred"
        return f" {self._format(hour)} {'' if match['am_pm'] else on_the_hour} "

    def _ordinal(self, match: re.Match[str]) -> str:
        return " " + self.cardinal(match[1], "spellout-ordinal")

    def _year(self, match: re.Match[str]) -> str:
        return self._set_apart(self.cardinal(match[1], "spellout-numbering-year"), match)

    def _decade(self, match: re.Match[str]) -> str:
        words = self.cardinal(match[1], "spellout-numbering-year")
        return f" {words[:-1]}ies " if words.endswith("y") else f" {words}s "


def primary_language(code: str) -> str:
    """Return the shortest code of the language in a code such as "en-US" or "fra"."""
    primary = re.split("[-_]", code.lower())[0]
    if not re.fullmatch("[a-z]{3}", primary):
        return primary
    from langcodes import standardize_tag

    return standardize_tag(primary, macro=True).partition("-")[0]


def number_speller(language: str) -> NumberSpeller | None:
    """Return the speller for a code such as "de" or "en-US", or None if the library lacks the language."""
    from unicode_rbnf import RbnfEngine

    primary, subtags = primary_language(language), re.split("[-_]", language.lower())[1:]
    variants = [f"{primary}_{tag.upper() if len(tag) == 2 else tag.title()}" for tag in subtags]
    locales = [_ALIASES.get(code, code) for code in [*variants, primary]]
    supported = RbnfEngine.get_supported_languages()
    for locale in locales:
        if locale in supported:
            speller = EnglishNumberSpeller if primary == "en" else NumberSpeller
            # A region such as Mexico has its own decimal mark, but no rules of its own.
            with_point = [code for code in locales if _LOCALES_WITH_DECIMAL_POINT.match(code)]
            return speller(RbnfEngine.for_language(locale), with_point[0] if with_point else locale)
    return None
