import os

# Test workers run side by side, and BLAS threads would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

from .helpers import fit, lines

# Marked as calibration by name.
SLOW_TESTS = {
    "test_another_process_predicts_the_same",
    "test_docstring_examples_run",
    "test_examples_run_and_warn_only_where_they_say_so",
    "test_many_rows_lead_to_the_truth",
    "test_no_normal_refit_of_the_simulated_horses_fails",
    "test_one_line_with_sharp_edged_errors_is_one_line",
    "test_results_do_not_depend_on_the_workers",
    "test_units_and_order_do_not_matter",
    "test_with_few_rows_a_wrong_split_comes_with_a_warning",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.originalname in SLOW_TESTS:
            item.add_marker(pytest.mark.calibration)


@pytest.fixture
def data():
    return lines()


@pytest.fixture(scope="session")
def results():
    return fit(lines())
