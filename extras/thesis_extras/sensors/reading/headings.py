"""What a cell's text means: an id, a number, or a heading with its role and its unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_LENGTHS = {  # in metres
    1e3: "km kilometre kilometer",
    1.0: "m metre meter mtr",
    0.1: "dm",
    1e-2: "cm centimetre centimeter",
    1e-3: "mm millimetre millimeter",
    1e-6: "um μm micron micrometre micrometer",
    1e-9: "nm nanometre nanometer",
    1e-10: "å angstrom ångström",
    0.0254: "in inch inche",
    0.3048: "ft foot feet",
    1200 / 3937: "usft ftus",
    0.9144: "yd yard",
    1609.344: "mi mile",
    1852.0: "nmi",
}
METRES = {word: size for size, words in _LENGTHS.items() for word in words.split()}
METRES |= {f"{word}s": size for word, size in METRES.items() if len(word) > 3}
_OTHER_UNITS = ("deg", "degree", "degrees", "dd", "s", "sec", "ms", "us", "ns", "utc")

_NODE = "(node|point|pt|p|id|n|v|sensor|station|stn|atom|vertex|device|tag|anchor|site|city|place)"
_KEY = "(id|name|no|number|index|label|mac|addr|address)?"
_RANGE = "(distance|dist|range|rng|length|len)"
_HOW = (
    "(measured|meas|observed|obs|raw|mean|avg|estimated|est|uwb|edge|slope|slant|horizontal|horiz)"
)
_PLACE = "(pos|position|coord|coordinate|loc|anchor|local)?"

# For each role, patterns for the heading's words run together. An earlier pattern wins.
LINK_ROLES = {
    "i": (
        "i",
        f"(from|source|src){_NODE}?{_KEY}|{_NODE}{_KEY}(1|a|i|from){_KEY}",
        f"(tag|start|origin|tx|transmitter|sender|initiator|occupied|at|first){_NODE}?{_KEY}|u",
        f"(sensor|node|device|station|stn|point|mobile|rover){_KEY}|a",
        "id|name",
    ),
    "j": (
        "j",
        f"(to|target|tgt|dst|dest|destination){_NODE}?{_KEY}|{_NODE}{_KEY}(2|b|j|to){_KEY}",
        f"(anchor|beacon|end|rx|receiver|responder|neighbou?r|peer|second){_NODE}?{_KEY}|v",
        f"(base|basestation|ap|reference|ref|landmark|foresight|sighted){_KEY}|b",
    ),
    "distance": (
        "distance",
        "dist|d|range",
        f"{_HOW}?{_RANGE}{_HOW}?|dij|hd|hdist|sdist",
        "r|separation|measurement|measured|baseline",
        "sd",  # a slope distance; beside another distance, it is rather a standard deviation
    ),
    "weight": ("weight", "w"),
    "sigma": (
        f"{_RANGE}?(sigma|σ|std|stdev|stddev|sdev|standarddeviation|stddeviation|stderr|"
        f"standarderror|uncertainty)(d|{_RANGE})?",
        f"{_RANGE}?sd(d|{_RANGE})?",
    ),
    "variance": (f"{_RANGE}?(var|variance){_RANGE}?",),
    "time": ("time", "(unix|gps)?time(stamp)?|datetime|epoch|ts?|stamp", "date|frame|seq|step|fix"),
}
ANCHOR_ROLES = {
    "id": ("id", "name", f"(anchor|beacon|node|point|pt|station|stn|sensor|base|ap|label){_KEY}"),
    "x": ("x", f"{_PLACE}x{_PLACE}|(utm)?(easting|east|e)"),
    "y": ("y", f"{_PLACE}y{_PLACE}|(utm)?(northing|north|n)"),
    "z": ("z", f"{_PLACE}z{_PLACE}|(anchor)?height|h|up|elev|elevation|alt|altitude|level|rl"),
    "latitude": (f"{_PLACE}(latitude|lat)",),
    "longitude": (f"{_PLACE}(longitude|lon|long|lng)",),
}
ROLES = (*LINK_ROLES, *ANCHOR_ROLES)
# Columns that might have changed the answer, had their meaning been certain.
SUSPECT = re.compile(r"err(or)?$|accuracy|precision|sigma|std|^(tag)?(z|height)$")
RANGE_WORDS = re.compile(
    f"({_HOW}?{_RANGE}|d|r)?(to)?(anchor)?({_RANGE}|rtt)?"
)  # by an anchor's id
_NUMBER = re.compile(r"[+\-−]?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?")
_CELL_ERROR = re.compile(r"#(N/A|(REF|VALUE|DIV/0|NUM|NULL|SPILL|CALC)!|NAME\?)")


def label(cell: Any) -> str:
    """Ids are compared as text, so that 7, 7.0 and "7" are one node, and "007" another."""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        cell = int(cell)
    text = unicodedata.normalize("NFC", str(cell)).strip().strip("\0\ufeff\u200b")
    return "" if _CELL_ERROR.fullmatch(text) else text


def is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(label(cell)))


def split_heading(heading: Any) -> tuple[str, str]:
    """Its words run together in lower case, and its unit or else any remark in brackets."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z]|M$)", " ", str(heading)).casefold()
    remarks = re.findall(r"[(\[{<]\s*(?:in )?(.*?)\.?\s*[)\]}>]", text)
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[{<].*[)\]}>]", " ", text))
    unit = next((one for one in remarks if one in METRES), "".join(remarks[-1:]))
    if len(words) > 1 and (words[-1] in METRES or words[-1] in _OTHER_UNITS):
        unit = words.pop()
        words = words[:-1] if len(words) > 1 and words[-1] == "in" else words
    elif glued := re.fullmatch(f"{_RANGE}([kcm]?m|ft)", "".join(words)):
        return glued[1], glued[2]
    return "".join(words), unit


def read_columns(given: Any) -> dict[str, Any]:
    """`columns` as a heading for each role, from a mapping either way round or a list."""
    if isinstance(given, Sequence) and not isinstance(given, str) and len(given) == 3:
        given = dict(zip(LINK_ROLES, given, strict=False))
    if isinstance(given, Mapping | None):
        for pairs in (dict(given or {}), {str(v): k for k, v in (given or {}).items()}):
            if set(pairs) <= set(ROLES):
                return pairs
    raise ValueError(f"columns must give a heading for any of {', '.join(ROLES)}, not {given!r}")


def find_roles(
    name: str, header: Sequence[Any], roles: Mapping[str, Sequence[str]], named: Mapping[str, Any]
) -> dict[str, int]:
    """The place of each role. One that the user has `named` is that column or none."""
    plain = [split_heading(cell)[0] for cell in header]
    texts, found = [str(cell).strip().casefold() for cell in header], dict[str, int]()
    for role in sorted(roles, key=lambda role: role not in named):
        free = [k for k in range(len(header)) if k not in found.values()]
        if role in named:
            wanted = str(named[role]).strip()
            tiers = [[k for k in free if texts[k] == wanted.casefold()]]
            tiers.append([k for k in free if plain[k] == split_heading(wanted)[0] != ""])
        else:
            tiers = [[k for k in free if re.fullmatch(one, plain[k])] for one in roles[role]]
        places = next(filter(None, tiers), [])
        if len(places) > 1 and role != "time":
            raise ValueError(
                f"{name}: more than one column could be {role!r}: {header[places[0]]!r} and "
                f"{header[places[1]]!r}. Choose with columns (--columns)"
            )
        found |= {role: places[0]} if places else {}
    return found


def anchor_in(heading: Any, anchors: Any) -> tuple[str, str] | None:
    """The anchor that a heading such as "A1 (mm)" or "range_A1_m" names, and its other words."""
    text = label(heading)[:80]
    if text in anchors:
        return text, ""
    if unit := re.escape(split_heading(text)[1]):
        text = re.sub(rf"(?i)([\W_]+in)?[\W_]+{unit}\W*$", "", text)
    words = [one.span() for one in re.finditer(r"[^\W_]+", text)]
    glued = re.match(rf"(?i)({_RANGE}|d|r)?(anchor)?", text)
    starts = {start for start, _ in words} | {glued.end() if glued else 0}
    spans = [(start, end) for start in starts for _, end in words if start < end]
    for start, end in sorted(spans, key=lambda span: (span[0] - span[1], -span[0])):
        part = text[start:end]
        for one in (part, part.upper(), part.lower()) if len(text) > 1 else (part,):
            if one in anchors:
                return one, re.sub(r"[\W_]", "", text[:start] + text[end:]).casefold()
    return None
