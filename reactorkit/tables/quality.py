"""Reads a historian's quality of each value: words, OPC codes, or flags."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reactorkit.errors import InputError, listed
from reactorkit.tables.cells import Cells, mask

_WORD = r"(opc_?|data_?|value_?|result_?)?(quality|qualit[äé]t?|status|qual|flag)(_?(code|flag|string|text))?|q"
_TRUE_IS_GOOD, _TRUE_IS_BAD = r"(is_?)?(good|valid|ok)", r"(is_?)?(questionable|bad|invalid|substituted)"
HEADER = re.compile(f"{_WORD}|{_TRUE_IS_GOOD}|{_TRUE_IS_BAD}")
_OF_A_COLUMN = re.compile(rf"(.+?)[ ._:/(\[-]+({_WORD})[)\]]?", re.IGNORECASE)
_GOOD = re.compile(
    r"|good.*|g|ok|gut|bon|valid(ated)?|normal|final|approved|released|authori[sz]ed|complete(d)?|verified|accepted"
)
_BAD = re.compile(
    r"(bad|uncertain|questionable|suspect|doubtful|invalid|not[ _]|no[ _]|err|fail|fault|schlecht|mauvais).*|[bu]|"
    r"substitut.*|stale|frozen|manual|calibrat.*|maint.*|missing|unknown|reject.*|cancel.*|void|pending|prelim.*|"
    r".*(time ?out|shut ?(down)?|fail(ed|ure)?|off-?(line)?|range|of serv(ice)?)|configure|pt created"
)
_FLAGS = {
    "true": True,
    "yes": True,
    "y": True,
    "1": True,
    "-1": True,
    "false": False,
    "no": False,
    "n": False,
    "0": False,
}
_MOST = 0.8  # of the rows, whose flag is taken for the good one if nothing else says which is
LEFT_OUT = "bad quality "  # begins the text that replaces a value


def _code(text: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text):
        return int(text, 16)
    return int(float(text)) % 2**32 if re.fullmatch(r"-?\d{1,10}(\.0*)?", text) else None


def _good_codes(codes: set[int]) -> set[int] | None:
    """None if they are of no known kind."""
    if any(code >= 2**30 for code in codes):  # OPC UA, whose two highest bits give the severity
        return {code for code in codes if code < 2**30}
    if good := {code for code in codes if code & 0xC0 == 0xC0}:  # OPC DA and HDA
        return good
    if codes == {0} or 100 in codes:  # the second in per cent
        return {max(codes & {0, 100})}
    return None


def good_qualities(
    counts: Mapping[str, int], header: str, given: Collection[str] | None, where: str
) -> tuple[set[str], str]:
    """From how often each text of a column occurs. With a note, if anything was assumed."""
    texts, key = {text: text.lower() for text in counts}, re.sub(r"[\s-]+", "_", header.lower())
    if given is not None:
        wanted = {word.lower() for word in given}
        return {t for t, low in texts.items() if not low or low in wanted or str(_code(low)) in wanted}, ""
    flags = {text: _FLAGS.get(low.removesuffix(".0")) for text, low in texts.items() if low}
    if None not in flags.values() and re.fullmatch(f"{_TRUE_IS_GOOD}|{_TRUE_IS_BAD}", key):
        return {text for text in texts if flags.get(text) in (None, bool(re.fullmatch(_TRUE_IS_GOOD, key)))}, ""
    codes = {text: code for text, low in texts.items() if (code := _code(low)) is not None}
    good = {text for text, low in texts.items() if _GOOD.fullmatch(low)}
    unknown = [text for text, low in texts.items() if text not in (*good, *codes) and not _BAD.fullmatch(low)]
    known = _good_codes(set(codes.values())) if codes else set()
    if known is not None and not unknown:
        return good | {text for text, code in codes.items() if code in known}, ""
    usual = max(counts, key=counts.__getitem__)
    if (
        flags.get(usual) is not None
        and counts[usual] >= _MOST * sum(counts.values())
        and not set(unknown) - flags.keys()
    ):
        return good | {usual}, f"{usual!r} in {header!r}, which most rows have (or give the option good)"
    raise InputError(
        f"{where}, column {header!r}: it is not known which of the qualities {listed([repr(t) for t in counts], 8)} "
        f"are good. List those in the option good, as in good={usual}; or map the column to nothing with a tag."
    )


def judged(texts: pa.Array, header: str, given: Collection[str] | None, where: str) -> tuple[np.ndarray, str]:
    """A mask of the rows that are not good, and any note."""
    counted = pc.value_counts(texts)
    counts = dict(zip(counted.field("values").to_pylist(), counted.field("counts").to_pylist(), strict=True))
    good, note = good_qualities(counts, header, given, where)
    return ~mask(pc.is_in(texts, pa.array(list(good), pa.string()))), note


def without_bad_values(
    cells: Cells, values: Mapping[int, Collection[str]], candidates: Collection[int], given: Collection[str] | None
) -> tuple[Cells, list[str]]:
    """For a table with a column for each tag. `values` has the names by which each column of those may be known.

    A column of qualities is named after its column, or follows it. A single one of OPC's kind is for the row.
    """
    columns, header, notes = list(cells.columns), list(cells.header), list[str]()
    bare = [n for n in candidates if re.fullmatch(_WORD, re.sub(r"[\s-]+", "_", header[n].lower()).removesuffix(".1"))]
    texts = {n: {text.lower() for text in cells.columns[n].unique().to_pylist()} for n in bare}
    bare = [n for n in bare if given is not None or any(re.fullmatch("good.*|192", text) for text in texts[n])]
    owners = {n: [n - 1] * (n - 1 in values) if len(texts) > 1 else list(values) for n in bare}
    for n in candidates:
        if found := _OF_A_COLUMN.fullmatch(header[n]):
            owners.setdefault(n, [k for k, names in values.items() if found[1].lower() in names])
    for n, owned in owners.items():
        try:
            is_bad, note = judged(columns[n], header[n], given, cells.where) if owned else (np.zeros(0), "")
        except InputError:  # such as the state of a pump; it is skipped like any unknown column
            continue
        marks = pc.binary_join_element_wise(LEFT_OUT, columns[n], "")
        for k in owned:
            columns[k] = pc.if_else(is_bad & mask(pc.not_equal(columns[k], "")), marks, columns[k])
        header[n], notes = "" if owned else header[n], notes + [note] * bool(note)
    return replace(cells, columns=columns, header=header), notes
