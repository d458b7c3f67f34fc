"""Headers: the name and the unit in them, and which header is meant by which name."""

import functools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

from .units import COMMON_UNITS

_NAME_AND_UNIT = (
    re.compile(r"(.+?)[\s_,/]*\[([^\[\]]*)\]"),
    re.compile(r"(.+?)[\s_,/]*\(((?:[^()]|\([^()]*\))*)\)"),
    re.compile(r"(.+?)\s*\{([^{}]*)\}"),
)
_NAME_AND_BARE_UNIT = (re.compile(r"([^,/]+?)(?: / |, ?| in )(\S.*)"), re.compile(r"([^ /]+)/(\S+)"))
_NAME_AND_ENDING = re.compile(r"(.+)([ _])([^ _]+)")
_TIME_NAMES = ("time", "t", "elapsedtime", "elapsed", "timestamp", "datetime", "date")


def tidy(header: object) -> str:
    """A header without the spaces and marks that cannot be seen."""
    visible = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", str(header)))
    return " ".join(visible.split())


def looks_like_unit(text: str) -> bool:
    if re.fullmatch(r"\[.*\]|\(.*\)|[-%℃]|(?i:[hms]+(:[hms]+)+)", text):
        return True
    words = re.findall(r"[^\W\d_²³º]+", text)
    return bool(words) and all(word.casefold() in COMMON_UNITS for word in words)


@functools.lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, str]:
    """The name and the unit of ``T [degC]``, ``T (°C)``, ``T / K`` or ``time_min``."""
    for pattern in _NAME_AND_UNIT:
        if match := pattern.fullmatch(header):
            return match[1], match[2].strip()
    for pattern in _NAME_AND_BARE_UNIT:
        if (match := pattern.fullmatch(header)) and looks_like_unit(match[2]):
            return match[1], match[2]
    if (match := _NAME_AND_ENDING.fullmatch(header)) and _ends_in_unit(*match.groups()):
        return match[1], match[3]
    return header, ""


def _ends_in_unit(name: str, joint: str, ending: str) -> bool:
    """Many endings are labels: T_F is the feed's temperature, flow_h the hot flow, Tank C the third tank."""
    word = ending.casefold()
    if word in ("s", "h", "d", "min"):
        return name == "t" or "time" in name.casefold()
    if word in ("c", "f", "k"):
        return "temp" in name.casefold()
    is_label = (len(word) == 1 and word != "g") or (joint == "_" and len(name) < 4)
    return word in ("degc", "degf", "pct", "%") or (looks_like_unit(ending) and not is_label)


def folded(name: str) -> str:
    """``name`` without the differences that people do not mean: letter case, spaces and underscores."""
    return re.sub(r"[\s_\-/]+", "", unicodedata.normalize("NFKC", name)).casefold()


def exact_matches(name: str, headers: Sequence[str]) -> list[str]:
    return [h for h in headers if h == name] or [h for h in headers if split_header(h)[0] == name]


def loose_matches(name: str, headers: Sequence[str]) -> list[str]:
    return [h for h in headers if folded(name) in (folded(h), folded(split_header(h)[0]))]


def matches(name: str, headers: Sequence[str]) -> list[str]:
    return exact_matches(tidy(name), headers) or loose_matches(name, headers)


def time_matches(headers: Sequence[str]) -> list[str]:
    """The headers under the most usual name for time. A capital T is a temperature."""
    for name in _TIME_NAMES:
        found = [h for h in headers if split_header(h)[0] == "t"] if name == "t" else matches(name, headers)
        if found:
            return found
    return []


def assign(
    names: Sequence[str], headers: Sequence[str], chosen: Mapping[str, str], variables: Collection[str]
) -> dict[str, list[str]]:
    """The headers that could be meant by each of ``names``, some of whose headers the user has ``chosen``.

    Letter case is ignored only where that cannot confuse two of the ``variables``, such as Q and q.
    """
    known = {*variables, *names}
    found = {name: matches(chosen[name], headers) for name in names if name in chosen}

    def free() -> list[str]:
        return [header for header in headers if not any(header in taken for taken in found.values())]

    def nobodys() -> list[str]:
        return [header for header in free() if known.isdisjoint([header, split_header(header)[0]])]

    others = [name for name in names if name not in chosen]
    for name in others:
        found[name] = exact_matches(name, [h for h in free() if h == name or h not in known])
    if "time" in others and not found["time"]:
        found["time"] = time_matches(nobodys())
    for name in others:
        if not found[name] and not any(folded(other) == folded(name) for other in known - {name}):
            found[name] = loose_matches(name, nobodys())
    return {name: found[name] for name in names}
