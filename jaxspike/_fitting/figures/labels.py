"""What the figures share."""

EXCITES, INHIBITS, UNCONNECTED = "C3", "C0", "0.55"


def plain(label: str) -> str:
    """A label that matplotlib shows as it is, and not as mathematics."""
    return label.replace("$", r"\$")


def colour_of(weight: float, is_connected: bool) -> str:
    return (EXCITES if weight > 0 else INHIBITS) if is_connected else UNCONNECTED
