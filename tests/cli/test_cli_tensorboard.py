import json
import re
import sys
import time
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
from runs import after_iteration

from cvar_torch.storage.events import read_scalars
from cvar_torch.storage.run_folder import RunFolder

TAGS = {
    *("cost/mean", "risk/var", "risk/cvar", "risk/limit", "estimates/lambda", "policy/entropy"),
    *("step_size/zeta1", "step_size/zeta2", "step_size/gamma", "step_size/beta", "step_size/eta"),
    *("batch/size", "batch/effective_sample_size", "batch/episode_length"),
    *("gradient_norm/total", "throughput/steps_per_second", "result/cvar"),
}


def test_a_real_server_serves_the_curves_of_a_resumed_run(cli):
    arguments = ("algorithm=pg_cvar_sa", "sampling=importance", "budget.iterations=300")
    with after_iteration(100):
        cli.run("train", *cli.small, *arguments, "hydra.run.dir=outputs/run")
    cli.ok("train", "resume=outputs/run")
    server = cli.start(
        *(sys.executable, "-m", "tensorboard.main", "--logdir=outputs"),
        *("--host=127.0.0.1", "--port=0", "--load_fast=false"),
    )
    found = (re.search(r"http://127\.0\.0\.1:\d+", line) for line in server.stderr)
    address, opener = next(filter(None, found))[0], build_opener(ProxyHandler({}))

    def get(route, **query):
        with opener.open(f"{address}/data/plugin/{route}?{urlencode(query)}", timeout=60) as reply:
            return json.load(reply)

    for _ in range(600):
        if "result/met" in get("scalars/tags").get("run", {}):
            break
        time.sleep(0.2)
    assert set(get("scalars/tags")["run"]) >= TAGS
    served = get("scalars/scalars", run="run", tag="risk/cvar")
    assert [(step, value) for _, step, value in served] == read_scalars(
        RunFolder("outputs/run").path
    )["risk/cvar"]
    assert (served[0][1], served[-1][1]) == (1, 300)
    assert get("scalars/scalars", run="run", tag="result/cvar")[0][2] == pytest.approx(
        cli.result("outputs/run")["cvar"]
    )
    assert len(get("histograms/histograms", run="run", tag="risk/distribution")) > 1
    names = {info["name"] for info in get("hparams/experiment", request="{}")["hparamInfos"]}
    assert {"risk.alpha", "gamma.scale", "seed"} <= names
    assert "CVaR against the limit" in json.dumps(get("custom_scalars/layout"))


@pytest.mark.slow
def test_long_runs_are_thinned(cli):
    cli.train("run", "algorithm=pg_cvar_sa", "budget.iterations=3000")
    curves = read_scalars(RunFolder("run").path)
    assert 20 < len(curves["cost/mean"]) < 200
    assert {value for _, value in curves["batch/size"]} == {1}
    assert {value for _, value in curves["risk/limit"]} == {22}
