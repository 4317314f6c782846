from mixreg_sp.inputs import table
from mixreg_sp.inputs.options import Options


def build(data, formula="y ~ x", subset=None, scope=None, **keywords):
    """The schema and the table that a model would be given."""
    extras = {name: keywords.pop(name) for name in table.EXTRAS if name in keywords}
    options = Options(**keywords)
    return table.from_formula(formula, data, subset, scope or {}, options, "drop", extras)
