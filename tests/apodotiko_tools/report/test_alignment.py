"""Tables as plain text."""

import pytest

from apodotiko_tools.report.alignment import aligned


@pytest.mark.parametrize("terminal", [{}, {"FORCE_COLOR": "1", "COLUMNS": "20"}, {"FORCE_COLOR": "1", "TERM": "dumb"}])
def test_cells_stay_plain_and_whole_in_any_terminal(monkeypatch, terminal):
    for name, value in terminal.items():
        monkeypatch.setenv(name, value)
    long = "word " * 60 + "end"
    assert aligned([["[bold]a[/] :smile:", long], ["b", "1"]]) == f"[bold]a[/] :smile:  {long}\nb{' ' * 19}1"


def test_figures_line_up_behind_wide_letters():
    assert aligned([["", "Rows"], ["東京", "7"]], "right") == "      Rows\n東京     7"


def test_a_heading_that_was_cut_after_a_space_ends_where_its_figures_do():
    assert aligned([["", "cut ", "Other"], ["a", "7%", "1%"]], "right") == "    cut  Other\na    7%     1%"
