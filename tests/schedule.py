"""Which tests are slow, and in what order the files run."""

import pytest

LONGEST = """
test_exporting test_cli_resume test_training test_released_runs test_learning_quality test_manual
test_cli_scaling test_rule_start test_replay_training test_install test_model_runs test_examples
test_memory test_importance test_gym_sampling test_reporting test_cli_train test_gym_independence
test_algorithm_steps test_totals test_devices test_ppo test_several_limits test_clock
test_action_scales test_cli_config test_auto test_gym_carryover test_model_planning test_countdown
test_released_names test_pathwise
""".split()  # noqa: SIM905
"""These start first and in this order, so that no core waits for the other at the end.

Exports need no kernel, so one process compiles those while the other is busy with them.
"""


def pytest_configure(config):
    config.option.loadscopereorder = False  # Else xdist starts the files with the most tests.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    unmatched = set()
    for item in items:
        if mark := item.get_closest_marker("slow_except"):
            unmatched |= {f"{item.nodeid.partition('[')[0]}[{case}]" for case in mark.args}
            if item.callspec.id not in mark.args:
                item.add_marker(pytest.mark.slow)
    unmatched -= {item.nodeid for item in items}
    if unmatched and not config.getoption("lf", False) and "[" not in "".join(config.args):
        raise pytest.UsageError(f"slow_except names no case: {', '.join(sorted(unmatched))}")
    places = {name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))
