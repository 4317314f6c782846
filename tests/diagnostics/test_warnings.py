"""A doubtful fit gets a named warning and a note in the summary."""

import warnings

import numpy as np
import pytest

from mixreg_sp import exceptions
from mixreg_sp.simulation import CASES, Scenario

from ..helpers import birds, fit, lines, mirrored
from ..marks import slow_case


def doubted(category, message, table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(table, **options)
    assert all(issubclass(w.category, exceptions.MixtureWarning) for w in caught), caught
    assert any(w.category is category and message in str(w.message) for w in caught), results.notes
    assert all(w.filename.endswith("helpers.py") for w in caught)
    assert category.__name__ in str(results.summary())
    assert len(results.proportions) == options.get("k", 2)
    assert np.isfinite(results.params).all()
    return results


def noted(message, table, **options):
    """The fit raises nothing, and its summary has this note."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = fit(table, **options)
    assert any(message in note for note in results.notes), results.notes
    assert "Note: " in str(results.summary())
    return results


# A kernel fit to such a table takes seconds.
@pytest.mark.parametrize("error", [slow_case("kde"), "normal"])
class TestDegenerateTables:
    def test_mostly_zeros(self, data, error):
        doubted(
            exceptions.DataWarning,
            "tied at 0",
            data.assign(y=data["y"] * (data.index % 3 == 0)),
            error=error,
        )

    def test_few_values(self, data, error):
        doubted(
            exceptions.DataWarning,
            "only 4 distinct",
            data.assign(y=(data["y"] // 2).clip(0, 3)),
            error=error,
        )

    @pytest.mark.parametrize("column", ["y", "x"])
    @pytest.mark.parametrize("count", [1, 12])
    def test_sentinel(self, data, error, column, count):
        data.loc[: count - 1, column] = 999999
        doubted(exceptions.DataWarning, "999999", data, error=error)

    def test_too_many_components(self, data, error):
        doubted(exceptions.ComponentWarning, "do not support k=4", data, k=4, error=error)


@pytest.mark.parametrize("error", ["kde", "normal"])
class TestBothLaws:
    def test_one_line_fitted_with_two(self, error):
        table = Scenario([[0, 1]], [1], [1]).draw(400, 0)
        doubted(exceptions.ComponentWarning, "do not support k=2", table, error=error)

    def test_category_that_a_component_never_sees(self, data, error):
        table = data.query("g != 'c' or label != 'second'")
        doubted(exceptions.ThinComponentWarning, "g[T.c]", table, formula="y ~ x + g", error=error)

    def test_no_continuous_covariate(self, data, error):
        doubted(
            exceptions.IdentificationWarning,
            "No continuous",
            data.assign(x=data["x"] > 1),
            error=error,
        )

    def test_two_splits_that_fit_equally_well(self, error):
        doubted(exceptions.IdentificationWarning, "Another split", mirrored(), error=error)

    def test_separation(self, data, error):
        doubted(
            exceptions.SeparationWarning, "separation", data, concomitant="~ label", error=error
        )

    def test_separation_by_a_continuous_variable(self, data, error):
        data["z"] += 5 * (data["label"] == "first")
        doubted(exceptions.SeparationWarning, "separation", data, concomitant="~ z", error=error)

    def test_few_clusters(self, data, error):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
        doubted(exceptions.CovarianceWarning, "only 3", data, error=error, fit_options=options)

    def test_exact_lines(self, data, error):
        data["y"] = np.where(data["label"] == "first", 2 * data["x"], 6 - data["x"])
        assert len(noted("exact fit", data, error=error).notes) == 1

    def test_fractional_weights(self, data, error):
        doubted(exceptions.DataWarning, 'sampling_weights="z"', data, weights="z", error=error)


def test_empty_component(data):
    options = {"fit_options": {"start_params": [2, 1, 500, 1, 2, 2, 0.5]}}
    doubted(exceptions.ComponentWarning, "Component 1", data, error="normal", **options)
    doubted(exceptions.ComponentWarning, "Component 1", data, bandwidth="sj", **options)


def test_duplicate_components_have_a_singular_covariance(data):
    options = {"start_params": [2, 1, 2, 1, 2, 2, 0.5]}
    results = doubted(
        exceptions.CovarianceWarning, "singular", data, error="normal", fit_options=options
    )
    assert results.bse.isna().all()
    assert any("do not support k=2" in note for note in results.notes)


def test_parallel_lines():
    table = Scenario([[0, 1], [5, 1]], [1, 0.5], [0.6, 0.4]).draw(300, 0)
    noted("slopes", table)
    # A sample in which the fitted slopes do not differ by chance.
    close = Scenario([[0, 1], [1.5, 1]], [1, 0.5], [0.6, 0.4]).draw(300, 1)
    doubted(exceptions.IdentificationWarning, "slopes", close)


def test_the_penguins_two_plain_groups_raise_nothing():
    results = noted("slopes", birds(), formula="bill_length_mm ~ body_mass_g")
    assert not any("support" in note for note in results.notes)


def test_heavy_overlap_until_the_rows_are_ample():
    scenario = Scenario(CASES["VII"].coefs, [0.75, 0.75], [0.75, 0.25], CASES["VII"].error)
    doubted(exceptions.IdentificationWarning, "Component 1 overlaps", scenario.draw(1000, 0))
    assert fit(scenario.draw(8000, 0)).notes == []


def test_heavy_tails():
    noted("scales", CASES["V"].draw(500, 0))
    table = Scenario([[0, 1]], [1], [1], CASES["V"].error).draw(500, 0)
    doubted(exceptions.HeavyTailWarning, "every parameter", table, k=1, error="normal")


def test_thin_component():
    doubted(exceptions.ThinComponentWarning, "Component 1 is thin", lines(30))


def test_t_errors_that_are_normal():
    table = Scenario([[0, 1], [9, -1]], [1, 0.5], [0.6, 0.4], CASES["II"].error).draw(300, 0)
    results = noted("degrees of freedom", table, error="t")
    assert any('results.refit(error="normal")' in note for note in results.notes)
    assert list(results.bse.index[results.bse.isna()]) == ["df"]
    assert results.t_test("x[0] = x[1]").pvalue < 0.05


def test_a_sound_fit_has_no_notes(results):
    assert results.notes == []


def test_heavy_overlap_in_ample_rows_of_a_wrong_model():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 4000)
    table = {"x": x, "y": x + 0.8 * (x - 1) ** 2 + rng.gamma(9, 1 / 3, 4000)}
    doubted(exceptions.IdentificationWarning, "overlaps", table, error="normal")


class TestPiles:
    def test_floor_and_ceiling(self, data):
        low, high = (float(limit) for limit in data["y"].quantile([0.1, 0.9]))
        data["y"] = data["y"].clip(low, high)
        doubted(exceptions.DataWarning, f"censored=({low}, {high})", data, error="normal")
        options = {"error": "normal", "censored": (low, None)}
        doubted(exceptions.DataWarning, f"censored=({low}, {high})", data, **options)
        assert fit(data, error="normal", censored=(low, high)).notes == []

    def test_rounding_is_no_pile(self, data):
        data["y"] = (data["y"] * 3).round()
        assert fit(data, error="normal").notes == []
        data["y"] = data["y"].clip(4)
        doubted(exceptions.DataWarning, "censored=(4, None)", data, error="normal")


class TestCensoring:
    def test_no_row_is_censored(self, data):
        noted("no effect", data, error="normal", censored=(-50, None))

    def test_unseen_component(self, data):
        options = {"error": "normal", "censored": (None, 4.6)}
        doubted(exceptions.ThinComponentWarning, "Component 1 is mostly unseen", data, **options)

    def test_unseen_tail(self):
        table = Scenario([[0, 0.2]], [1], [1]).draw(300, 0)
        doubted(exceptions.IdentificationWarning, "lower tail", table, k=1, censored=(-0.4, None))


class TestWeights:
    def test_large_weights_on_distinct_rows(self, data):
        data["w"] = np.random.default_rng(0).integers(500, 3000, len(data))
        doubted(exceptions.DataWarning, 'sampling_weights="w"', data, weights="w", error="normal")

    def test_a_weight_for_each_group(self, data):
        data = data.sort_values("label").assign(id=np.arange(len(data)) // 4)
        data["w"] = 1 + data["id"] % 3
        options = {"weights": "w", "groups": "id", "error": "normal"}
        doubted(exceptions.DataWarning, "within each group", data, **options)

    def test_small_counts(self, data):
        assert fit(data.assign(w=1 + data.index % 4), weights="w", error="normal").notes == []

    def test_a_frequency_table(self):
        rows = Scenario([[0, 3], [12, -3]], [1, 1], [0.6, 0.4]).draw(20_000, 0)
        table = rows.round({"x": 1}).assign(y=(3 * rows["y"]).round()).value_counts(["x", "y"])
        assert table.max() > 100
        assert fit(table.reset_index(), weights="count", error="normal").notes == []


def test_a_usual_code_for_missing_is_named_in_a_short_range(data):
    data["years"] = np.where(data.index % 40 == 0, 99, 4 + data.index % 17)
    doubted(exceptions.DataWarning, "'years' has 6 outlying", data, formula="y ~ x + years")
