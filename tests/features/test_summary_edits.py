import pickle

import pytest


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_edits_to_a_summary_show_in_every_format(results, form):
    summary = results.summary()
    table = summary.tables[1]
    table[0][1].data, table[1][0].data, table[1][1].data = "Slope", "Baseline", 12345.5
    table.title = "Responders"
    dropped = table.pop()[1].data
    for version in (summary, pickle.loads(pickle.dumps(summary))):
        text = getattr(version, form)()
        assert all(word in text for word in ("Slope", "Baseline", "12345.5", "Responders"))
        assert dropped not in text
