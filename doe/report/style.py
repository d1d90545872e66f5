"""Colours, number formats and markup, which the plots, the report and the terminal share."""

import base64
import math
import re
from collections.abc import Mapping, Sequence

from markupsafe import Markup, escape

from ...solvers.runtime.errors import listed

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DASHES = ((), (5, 2), (1.5, 1.5), (6, 1.5, 1.5, 1.5), (3, 3), (9, 3), (1, 3))
# Paul Tol's "light" scheme and a few of his pale tints: dark marks stay legible on all of them.
CLASS_COLOURS = (
    *("#eeeebb", "#44bb99", "#dddddd", "#bbcc33", "#99ddff", "#ee8866"),
    *("#ffaabb", "#77aadd", "#aaaa00", "#cceeff", "#eedd88", "#ccddaa"),
)
# Ramps whose lightness falls steadily, so that they also read in grey.
BACKGROUND_RAMP = ("#f7f7ea", "#d5e3b5", "#9cc49a", "#6aa38f")
INFORMATION_RAMP = ("#fde725", "#5ec962", "#21918c", "#3b528b", "#440154")
INK = "#1a1a1a"
GREY = "#5f5f5f"
PLAIN_GROUND = "#ecece6"

_COUNTABLE = {
    *("second", "minute", "hour", "day", "week", "month", "season", "year", "generation"),
    *("metre", "meter", "mile", "map unit", "cost unit", "time unit"),
}
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """`text` with a replacement mark for each character that XML forbids and terminals obey."""
    return _UNPRINTABLE.sub("\ufffd", str(text))


def number(value: float | None, digits: int = 3) -> str:
    """A number for people: `digits` significant figures, but every digit before the point.

    >>> number(12345.678), number(0.00123456), number(1.5e-7), number(float("nan"))
    ('12,346', '0.00123', '1.5e-07', '–')
    """
    if value is None or math.isnan(value):
        return "–"
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def percent(share: float | None) -> str:
    """A share for people. What falls short of the whole never rounds up to it.

    >>> percent(0.4567), percent(0.99996), percent(0.0012)
    ('46\xa0%', '99.9\xa0%', '0.12\xa0%')
    """
    if share is None or not math.isfinite(share):
        return "–"
    if 0.99 < share < 1 - 1e-9:
        return f"{min(100 * share, 99.9):.1f}\xa0%"
    return f"{number(100 * share, 2)}\xa0%"


def times(ratio: float) -> str:
    """A ratio, to stand before "that of".

    >>> times(1.02), times(4.27), times(11229193.0)
    ('about the same as', '4.3 times', 'over 1,000 times')
    """
    if number(ratio, 2) == "1":
        return "about the same as"
    return "over 1,000 times" if ratio > 1000 else f"{number(ratio, 2)} times"


def with_unit(value: float, unit: str, digits: int = 3) -> str:
    """A `value` and its `unit`, which is in the plural if it is a word for time or distance.

    >>> with_unit(8.55, "week"), with_unit(1, "days"), with_unit(2, "km"), with_unit(2, "")
    ('8.55\xa0weeks', '1\xa0day', '2\xa0km', '2')
    """
    text = number(value, digits)
    if (word := unit.removesuffix("s")) in _COUNTABLE:
        unit = word if text == "1" else f"{word}s"
    return f"{text}\xa0{unit}" if unit else text


def counted(count: int, noun: str) -> str:
    """`count` with its noun.

    >>> counted(1, "trap"), counted(1200, "trap")
    ('1 trap', '1,200 traps')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def joined(items: Sequence[str], most: int = 12) -> str:
    """Items as a list in a sentence."""
    if 1 < len(items) <= most:
        return f"{', '.join(items[:-1])} and {items[-1]}"
    return listed(items, most)


def shortened(words: str, most: int) -> str:
    """`words`, cut to `most` characters with an ellipsis if they are longer."""
    return words if len(words) <= most else words[: most - 1] + "…"


def taken_as_known(values: Mapping[str, float]) -> list[str]:
    """The sentence that lists the parameters held at these `values`, if there are any."""
    each = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    return [f"Taken as known: {each}."] if values else []


def linear_ticks(low: float, high: float, most: int = 6) -> list[float]:
    """At most `most` round numbers in a range.

    >>> linear_ticks(0.5, 10.2)
    [2, 4, 6, 8, 10]
    """
    power = 10 ** math.floor(math.log10((high - low) / most))
    options = (
        [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
        for step in (power, 2 * power, 5 * power, 10 * power, 20 * power)
    )
    return next(ticks for ticks in options if len(ticks) <= most)


def log_ticks(low: float, high: float) -> list[float]:
    """Round numbers for a logarithmic axis.

    >>> log_ticks(0.8, 30)
    [1, 2, 5, 10, 20]
    """
    if high < 4 * low:
        return linear_ticks(low, high)
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    leads = (1, 2, 5) if high < 300 * low else (1,)
    stride = math.ceil(len(powers) / 9)
    ticks = [lead * 10**power for power in powers if power % stride == 0 for lead in leads]
    return [tick for tick in ticks if low <= tick <= high]


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """An element. Text is escaped, None is left out, and `a_b` is the attribute ``a-b``.

    >>> print(tag("text", "a < b", font_size=9.25, fill=None))
    <text font-size="9.25">a &lt; b</text>
    """
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_attribute(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Markup(f"<{name}{pairs}>{''.join(map(escape, children))}</{name}>")


def _attribute(value: object) -> str:
    """A float is a length in pixels, of which a hundredth is more than can be seen."""
    return f"{round(value, 2):g}" if isinstance(value, float) else escape(value)


def data_address(kind: str, content: bytes) -> str:
    """The address of an image of this `kind`, such as png, that holds the image itself."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
