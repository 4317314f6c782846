"""What a pickle holds.

`pickling` ties each public object to its state, `current` says what that state is, and `values`
and `tables` turn it into builtins. `leaks` finds rows that would outlive ``remove_data``.
The code that reads older files is in `migration` and `format_2`.
"""
