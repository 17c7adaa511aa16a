"""The colours and the labels that the figures share."""

from ..connections.table import Connections

_EXCITES, _INHIBITS, _UNCONNECTED = "C3", "C0", "0.55"  # red, blue and grey


def escaped(label: str) -> str:
    """A label that matplotlib shows as it is, and not as mathematics."""
    return label.replace("$", r"\$")


def connection_colours(table: Connections) -> list[str]:
    """For each row of the table, a colour that says whether it excites, inhibits or is neither."""
    return [
        (_EXCITES if row.weight > 0 else _INHIBITS) if row.p < table.threshold else _UNCONNECTED
        for row in table
    ]
