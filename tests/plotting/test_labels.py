import io

import matplotlib as mpl
import pytest

from qepi_agents.plotting.curves import plot_curves


@pytest.mark.slow
def test_labels_are_drawn_as_they_were_written():
    labels = ["$5_$10", "cost $5 or $10", "_base", r"a\$b"]
    figure = plot_curves({key: [[(1, 1, 0), (2, 2, 1), (4, 3, 2)]] for key in labels}, "$x^$", 1)
    drawn = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawn, format="svg")
    assert all(f">{label}</text>" in drawn.getvalue() for label in [*labels, "$x^$"])
