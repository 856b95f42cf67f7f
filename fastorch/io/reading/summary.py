"""The reading: two lines that say what was taken from a source, so that a mistake shows."""

from fastorch.channels.ports import PortChannels
from fastorch.io.interpret.axes import counted
from fastorch.io.reading.source import Labelled, Source

_MOST_NAMES = 12


def summarise(source: Source, labelled: Labelled, title: str) -> str:
    """Say which arrays or columns were read and how, and then what channels they gave."""
    channels, names = labelled.paths, list(dict.fromkeys(source.taken))
    listed = ", ".join(names[:_MOST_NAMES] + ["..."] * (len(names) > _MOST_NAMES))
    taken = [f"Read as {title}" + f", from {listed}" * bool(names), *source.shown]
    by_port = isinstance(channels, PortChannels)
    letters = ("bumn" if by_port else "bul")[-len(channels.shape) :]
    facts = [counted(letters, channels.shape)]
    if by_port:
        facts += _spans(channels)
    hertz = labelled.frequency
    facts.append(f"{hertz / 1e9:.9g} GHz" if hertz else "no frequency")
    if source.downlink:
        facts.append(f"the base station ({labelled.base_station}) transmits in the file")
    else:
        facts.append("the users transmit" + " from the ports" * by_port)
    return f"{'; '.join(taken)}.\nThat gives {'; '.join(facts)}."


def _spans(channels: PortChannels) -> list[str]:
    spans = []
    for what, places in (("ports", channels.places), ("antennas", channels.bs_places)):
        if places is not None:
            sides = (places.amax(0) - places.amin(0)).reshape(-1).tolist()
            spans.append(f"the {what} span {' by '.join(f'{s:.4g}' for s in sides)} wavelengths")
        elif what == "ports":
            spans.append("the ports have no positions")
    return spans
