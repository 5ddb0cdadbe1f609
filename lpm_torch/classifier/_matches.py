"""What the fit found out about corresponding columns, told in the user's columns and not in encoded ones."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from lpm_torch.classifier._fitted import Fitted
from lpm_torch.data._words import is_name
from lpm_torch.data.schema._column import Column
from lpm_torch.data.schema._schema import Schema
from lpm_torch.nn._parts import Parts

_COLUMNS = [
    "table",
    "column",
    "other_table",
    "other_column",
    "sign",
    "confidence",
    "reason",
    "confirm",
    "forbid",
]


class _Member(NamedTuple):
    """One encoded column of a quantity."""

    table: str
    column: Column
    sign: int
    confidence: float
    reason: int


def _origins(schema: Schema) -> list[Column]:
    """The input column of each encoded one."""
    return [column for column in schema.used for _ in column.suffixes]


def _quantities(fitted: Fitted) -> Iterator[list[_Member]]:
    """The columns of each quantity that several tables measure."""
    parts, members = Parts(fitted.model), defaultdict(list)
    for index, (domain, schema) in enumerate(fitted.schemas.items()):
        links = parts.head.links(index)
        for column, quantity, *link in zip(_origins(schema), *(part.tolist() for part in links), strict=True):
            members[quantity].append(_Member(domain, column, *link))
    return (group for group in members.values() if len(group) > 1)


def _confirmation(member: _Member, other: _Member) -> str:
    if member.sign != other.sign or not set(member.column.suffixes) & set(other.column.suffixes):
        return ""  # a tie has sign 1, and joins only equal categories
    name = other.column.shared or str(
        member.column.header if is_name(member.column.header) else f"{other.table} {other.column.header}"
    )
    tie = {member.table: {member.column.header: name}}
    if other.column.shared is None:
        tie[other.table] = {other.column.header: name}
    return repr(tie)


def matches(fitted: Fitted) -> pd.DataFrame:
    """A row for each matched column, against the most certain column of its quantity."""
    from lpm_torch.data.matching import explain

    rows = []
    for group in _quantities(fitted):
        other = max(group, key=lambda member: member.confidence)
        for member in group:
            if member is not other:
                pair = (member.table, member.column.header, other.table, other.column.header)
                equal = member.column.header == other.column.header
                reason = (
                    explain(member.reason or other.reason)
                    if fitted.params["tie"] == "auto" or fitted.params["match"]
                    else ""
                )
                reason = reason or ("equal names" if equal else "tied by the user")
                forbid = repr({member.table: {member.column.header: None}})
                verdict = (member.sign * other.sign, member.confidence * other.confidence, reason)
                rows.append((*pair, *verdict, _confirmation(member, other), forbid))
    frame = pd.DataFrame(rows, columns=_COLUMNS).astype({"sign": int, "confidence": float})
    # Several categories of two columns may match. The most certain speaks for the pair.
    strongest = frame.sort_values("confidence", ascending=False, kind="stable").drop_duplicates(_COLUMNS[:4])
    return strongest.sort_index().reset_index(drop=True)


def levels(fitted: Fitted, schema: Schema) -> list[str]:
    """For each input column, "shared" if it has the level and scale of other tables' and otherwise "own"."""
    parts = Parts(fitted.model)
    flags = parts.head.shared_levels(parts.layout.index(schema.domain))
    headers = {column.header for column, flag in zip(_origins(schema), flags, strict=False) if flag}
    return ["shared" if column.header in headers else "own" for column in schema.columns]
