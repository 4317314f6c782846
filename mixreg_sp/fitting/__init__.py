"""The work behind the model and its results, on plain records.

A `Problem` is what a model knows, and a `Record` is what a fit leaves. `estimate` leads from
the one to the other, and `summaries` and `figures` turn a record into what `report` shows.
"""
