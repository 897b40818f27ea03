"""A user's words in a picture, shown as they were written."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text


def keep_plain(*texts: "Text") -> None:
    """Or Matplotlib takes what lies between two dollar signs for mathematics."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def keep_captions_plain(figure: "Figure") -> None:
    """Its titles, axis labels and annotations."""
    keep_plain(*figure.texts)
    for panel in figure.axes:
        keep_plain(panel.title, panel.xaxis.label, panel.yaxis.label, *panel.texts)


def plain_legend(
    parent: "Figure | Axes", handles: Sequence["Artist"], labels: Sequence[str], **options: Any
) -> None:
    """The labels are filled in afterwards, since a legend leaves out any that begins with `_`."""
    legend = parent.legend(handles, ["label"] * len(labels), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
    keep_plain(*legend.get_texts())
