"""Match the labelled columns of a table, such as a pandas DataFrame, to a problem's inputs."""

import re
from collections.abc import Sequence

_NUMBER = re.compile(r"[ _\[(]?(\d+)[\])]?")
"""What follows the name in the label of one ξ of a field or a process: g0, g_0 or g[0]."""


def labels_of(table: object) -> list[str] | None:
    """The labels of a table's columns, or of a row's entries. None if they are only numbered."""
    for attribute in ("column_names", "columns", "index"):  # Arrow; pandas and polars; a Series
        labels = getattr(table, attribute, None)
        if labels is not None and not callable(labels):
            texts = [str(label) for label in labels]
            return None if all(text.isdigit() for text in texts) else texts
    return None


def column_order(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """For each ξ, the column that bears its input's name; None if the labels are not the names.

    Args:
        labels: Those of the table's columns.
        names: For each ξ, the name of its input. Columns of one input go by their numbers.

    Raises:
        ValueError: Only some labels are names, and these contradict the columns' positions.
    """

    def parsed(label: str) -> tuple[str, int]:
        for name in known:
            if label == name:
                return name, 0
            if label.startswith(name) and (match := _NUMBER.fullmatch(label, len(name))):
                return name, int(match[1])
        return label, 0

    known = sorted(set(names), key=len, reverse=True)  # "k1" before "k"
    keys = [parsed(label) for label in labels]
    if sorted(name for name, _ in keys) == sorted(names):
        columns = sorted(range(len(keys)), key=keys.__getitem__)
        places = sorted(range(len(names)), key=names.__getitem__)
        return [column for _, column in sorted(zip(places, columns, strict=True))]
    for label, (name, _), expected in zip(labels, keys, names, strict=False):
        if name in known and name != expected:
            raise ValueError(
                f"The column {label!r} stands in the place of the input {expected!r}, and the "
                f"labels are not those of the inputs, {', '.join(dict.fromkeys(names))}. Give one "
                "column for each ξ, named after its input: g_0, g_1, ... for a field g."
            )
    return None
