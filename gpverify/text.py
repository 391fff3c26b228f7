"""Numbers as people read them."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

RARE = 1e-5  # a smaller probability is written as a power of ten
SMALLEST = 1e-8  # shares nearer than this to 0 or 1 are given as a bound


def percent(share: float, digits: int = 3, rounding: str = ROUND_HALF_EVEN) -> str:
    """A share with `digits` figures of its distance from 0 or 1, so it never rounds to either."""
    if not math.isfinite(share):
        return "unknown"
    margin = min(share, 1 - share)
    if margin <= 0:
        return "0 %" if share <= 0 else "100 %"
    if margin < SMALLEST:
        return "<0.000001 %" if share < 0.5 else ">99.999999 %"
    decimals = max(1, digits - 1 - math.floor(math.log10(100 * margin)))
    context = Context(prec=28, rounding=rounding)
    value = context.scaleb(Decimal(f"{share:.15g}"), 2)
    text = f"{context.quantize(value, Decimal(f'1e-{decimals}')):f}".rstrip("0")
    return f"{text}0 %" if text.endswith(".") else f"{text} %"


def rare(chance: float, rounding: str = ROUND_HALF_EVEN) -> str:
    """A probability as a percentage, or as a power of ten where zeros would have to be counted."""
    if not 0 < chance < RARE:
        return percent(chance, rounding=rounding)
    return f"{Context(prec=3, rounding=rounding).plus(Decimal(f'{chance:.15g}')):e}"


def interval(ends: tuple[float, float], digits: int = 3) -> str:
    """An interval of shares, rounded outwards."""
    low, high = percent(ends[0], digits, ROUND_FLOOR), percent(ends[1], digits, ROUND_CEILING)
    return f"{low.removesuffix(' %')} to {high}"


def chance_interval(ends: tuple[float, float]) -> str:
    """An interval of probabilities, rounded outwards."""
    if not any(0 < end < RARE for end in ends):
        return interval(ends)
    return f"{rare(ends[0], ROUND_FLOOR) if ends[0] else 0} to {rare(ends[1], ROUND_CEILING)}"


def counted(count: int, noun: str) -> str:
    """For example "1 simulation" or "1,200 simulations"."""
    number = f"{count:,}" if count < 10**12 else f"{Decimal(count):.2e}".replace("e+", "e")
    return f"{number} {noun}{'' if count == 1 else 's'}"


def shorten(text: str, most: int) -> str:
    """`text`, cut to `most` characters."""
    return text if len(text) <= most else text[: most - 3] + "..."
