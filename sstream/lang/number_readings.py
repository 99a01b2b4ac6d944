"""The usual ways to read a number aloud, written as alternatives: 105 is `{ one / a } hundred { and / @ } five`."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import groupby

from sstream.lang.numbers import (
    CURRENCIES,
    CURRENCY,
    MAX_CARDINAL_DIGITS,
    SCALE,
    EnglishNumberSpeller,
    NumberSpeller,
)

_BRACES = str.maketrans("{}", "  ")
_AND, _ZERO = "{ and / @ }", "{ zero / oh / o }"
_MONTH = re.compile(
    r"\W*(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)\W*"
)


class NumberReader:
    """Reads a number in each gender and case that the language's rules have, as a year, and digit by digit."""

    def __init__(self, speller: NumberSpeller) -> None:
        self._speller = speller
        self._number = re.compile(rf"{speller.amount}(?P<ending>\.|-?[^\W\d]{{1,4}}\b)?")

    def readings(self, before: str, text: str, after: str) -> str:
        """Replace each number in `text` with its readings. `before` and `after` are the tokens around `text`."""
        return self._number.sub(self._read, text.translate(_BRACES))

    def _read(self, match: re.Match[str]) -> str:
        """An ending may make the number an ordinal, as in German "3." and French "3e"."""
        words, ending = self._whole(match["whole"]), match["ending"] or ""
        if fraction := match["fraction"]:
            return f" {words} {self._speller.point} {self._whole(fraction)} {ending}"
        ordinals = self._forms(match["whole"], "spellout-ordinal") if ending else []
        return _any_of([f"{words} {ending}", *ordinals])

    def _whole(self, written: str) -> str:
        return _any_of(
            [*self._forms(written, "spellout-cardinal", "spellout-numbering"), self._speller.digits(written)]
        )

    def _forms(self, written: str, *kinds: str) -> list[str]:
        return [self._speller.cardinal(written, name) for name in self._speller.rulesets if name.startswith(kinds)]


class EnglishNumberReader(NumberReader):
    """Also reads decimals, fractions, ranges, days of the month, times, money and percentages."""

    def __init__(self, speller: NumberSpeller) -> None:
        super().__init__(speller)
        self._number = re.compile(
            rf"""(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?!\d)
            | (?<!/)(?P<numerator>[1-9])/(?P<denominator>[2-9]|10)(?![\d/])
            | (?P<minus>(?<![\w.%-])[-−])? (?P<sign>{CURRENCY})? (?:{speller.amount} | (?<![\w.])\.(?P<part>\d+))
              (?:\ (?P<scale>{SCALE}))? (?P<ending>(?:st|nd|rd|th)\b | % | {CURRENCY})?""",
            re.VERBOSE,
        )

    def readings(self, before: str, text: str, after: str) -> str:
        if day := re.fullmatch(r"([1-9]|[12]\d|3[01])(st|nd|rd|th)?\W*", text):
            if _MONTH.fullmatch(before):
                return f"{{ the / @ }} {self._ordinal(day[1])}"
            if _MONTH.fullmatch(after):
                return f"{{ the / @ }} {self._ordinal(day[1])} {{ of / @ }}"
        if text == "1" and re.match(f"hundred|{SCALE}", after):
            return "a"
        is_range = re.fullmatch(r"[^-–]*[\d%][-–]\W?\d[^-–]*", text)
        ends = re.split("[-–]", text) if is_range else [text]
        return " { to / @ } ".join(NumberReader.readings(self, before, end, after) for end in ends)

    def _read(self, match: re.Match[str]) -> str:
        if match["hour"]:
            return self._time(int(match["hour"]), match["minute"])
        if match["numerator"]:
            return self._fraction(match["numerator"], match["denominator"])
        whole, fraction, ending = match["whole"] or "0", match["fraction"] or match["part"], match["ending"] or ""
        amount = self._decimal(whole, fraction) if fraction else self._whole(whole)
        if currency := CURRENCIES.get(match["sign"] or ending):
            amount = self._money(amount, whole, fraction, match["scale"], currency)
        elif ending == "%":
            amount += " { percent / per cent }"
        elif ending:
            amount = self._ordinal(whole)
        return f" {{ minus / negative }} {amount} " if match["minus"] else f" {amount} "

    def _whole(self, written: str) -> str:
        digits = re.sub(r"\D", "", written)
        if len(digits) > MAX_CARDINAL_DIGITS:
            return self._digit_by_digit(digits)
        if not (number := int(digits)):
            return "{ zero / oh / o / nought / naught / nil }" if len(digits) == 1 else self._digit_by_digit(digits)
        readings = [_with_and(self._speller.cardinal(str(number)))]
        if 1000 < number < 10_000 and number % 1000 >= 100:  # nineteen hundred and five
            hundreds, rest = (self._speller.cardinal(str(part)) for part in divmod(number, 100))
            readings.append(f"{hundreds} hundred {_AND} {rest}" if number % 100 else f"{hundreds} hundred")
        if digits == written and len(digits) > 1:
            readings.append(self._digit_by_digit(digits))
            if len(digits) > 2 and number % 100:  # one twenty, twenty oh five
                pairs = re.findall(r"\d\d?(?=(?:\d\d)*$)", digits)
                readings.append(" ".join(map(self._pair, pairs)))
        return _any_of(readings)

    def _pair(self, digits: str) -> str:
        return self._speller.cardinal(digits) if int(digits[0]) else self._digit_by_digit(digits)

    def _digit_by_digit(self, digits: str) -> str:
        runs = []
        for digit, run in groupby(digits):
            name, count = self._speller.digits(digit) if int(digit) else _ZERO, len(list(run))
            repeated = {2: [f"double {name}"], 3: [f"triple {name}"]}.get(count, [])
            runs.append(_any_of([" ".join([name] * count), *repeated]))
        return " ".join(runs)

    def _ordinal(self, written: str) -> str:
        return _with_and(self._speller.cardinal(written, "spellout-ordinal"))

    def _decimal(self, whole: str, fraction: str) -> str:
        is_zero = not whole.strip("0")
        decimals = [self._digit_by_digit(each) for each in (fraction, fraction.rstrip("0") or "0")]
        decimals += [self._pair(fraction)] if len(fraction) == 2 else []
        readings = [f"{_any_of([self._whole(whole), *['@'] * is_zero])} point {_any_of(decimals)}"]
        if fraction.rstrip("0") == "5" and not is_zero:
            readings.append(f"{self._whole(whole)} and a half")
        return _any_of(readings)

    def _fraction(self, numerator: str, denominator: str) -> str:
        name = {"2": "half", "4": "quarter"}.get(denominator, ordinal := self._ordinal(denominator))
        if numerator == "1":
            return f" {_AND} {{ one / a / an / @ }} {_any_of([name, *[ordinal] * (denominator == '4')])} "
        return f" {_AND} {self._whole(numerator)} {_any_of([f'{name}s', f'{ordinal}s'])} "

    def _money(self, amount: str, whole: str, fraction: str | None, scale: str | None, names: tuple[str, ...]) -> str:
        unit, cent = _any_of(names[:2]), _any_of(names[2:])
        main = "{ one / a }" if whole == "1" else self._whole(whole)
        if scale or not fraction or not fraction.strip("0"):
            return f"{amount if scale and fraction else main} {scale or ''} {unit}"
        readings = [f"{amount} {unit}"]
        if len(fraction) == 2 and cent:
            cents = self._speller.cardinal(str(int(fraction)))
            if whole == "0":
                readings.append(f"{cents} {cent}")
            else:
                readings.append(f"{main} {unit} {_AND} {cents} {{ {cent} / @ }}")
                readings.append(f"{self._whole(whole)} {self._pair(fraction)}")
        return _any_of(readings)

    def _time(self, hour: int, minute: str) -> str:
        this, following = (self._speller.cardinal(str(each)) for each in (hour, hour % 12 + 1))
        by_the_clock = {
            "00": f"{this} {{ o'clock / hundred / @ }}",
            "15": f"{{ a / @ }} quarter {{ past / after }} {this}",
            "30": f"half past {this}",
            "45": f"{{ a / @ }} quarter to {following}",
        }
        return _any_of([f"{this} {self._pair(minute)}", by_the_clock.get(minute, "")])


def number_reader(speller: NumberSpeller) -> NumberReader:
    return EnglishNumberReader(speller) if isinstance(speller, EnglishNumberSpeller) else NumberReader(speller)


def _any_of(readings: Iterable[str]) -> str:
    different = list(dict.fromkeys(filter(None, readings)))
    return f" {{ {' / '.join(different)} }} " if len(different) > 1 else "".join(f" {each} " for each in different)


def _with_and(words: str) -> str:
    """Let an English number start with "a" or with its scale, and have "and" wherever British English has one."""
    words = re.sub(rf"(hundred|{SCALE}) (?!{SCALE}|\S+ hundred)", rf"\1 {_AND} ", words)
    return re.sub(r"^one (?=hundred|thousand|[mb]illion|trillion)", "{ one / a / @ } ", words)
