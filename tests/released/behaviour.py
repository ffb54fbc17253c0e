"""How a policy acts at some decision points, as recorded beside each released run."""

import torch

COUNT = 12


def record(policy):
    """Some decision points, and the policy's distribution at each."""
    spec, generator = policy.spec, torch.Generator().manual_seed(0)
    if spec.states is not None:
        observation = (spec.states - 1 - torch.arange(COUNT) * 11) % spec.states
    elif getattr(spec, "pixels", None) is not None:
        observation = torch.randint(256, (COUNT, spec.observation_size), generator=generator)
    else:
        observation = torch.randn(COUNT, spec.observation_size, generator=generator)
    observation = observation.double() if spec.states is None else observation
    spent, step = torch.arange(COUNT).double() // 2, torch.arange(COUNT) % (spec.horizon or 1)
    if len(spec.costs) > 1:
        spent = torch.column_stack([spent.roll(k) for k in range(len(spec.costs))])
    outputs = outputs_at(policy, observation, spent, step)
    return {
        "inputs": [observation.tolist(), spent.tolist(), step.tolist()],
        "outputs": {name: values.tolist() for name, values in outputs.items()},
    }


def inputs_of(recorded):
    observation, spent, step = recorded["inputs"]
    kind = torch.float64 if isinstance(observation[0], list) else torch.int64
    return torch.tensor(observation, dtype=kind), torch.tensor(spent).double(), torch.tensor(step)


@torch.no_grad()
def outputs_at(policy, observation, spent, step):
    """The distribution's parameters. A policy with a memory also gives those of a fourth step."""
    if getattr(policy, "memory", None) is None:
        return _parameters(policy(observation, spent, step))
    state, laws = None, []
    for turn in range(4):
        inputs = policy.next_inputs(observation.roll(turn, 0), spent, step, state)
        laws.append(policy.distribution(inputs))
        state = policy.next_state(inputs, (torch.arange(len(step)) >> turn) % 2)
    return {"probs": laws[0].probs, "later_probs": laws[-1].probs}


def assert_acts_as(policy, recorded):
    found = outputs_at(policy, *inputs_of(recorded))
    for key, expected in recorded["outputs"].items():
        torch.testing.assert_close(found[key].float(), torch.tensor(expected), rtol=1e-5, atol=1e-6)


def _parameters(law):
    if hasattr(law, "dials"):
        return _parameters(law.choices.base_dist) | _parameters(law.dials)
    names = ("probs",) if hasattr(law, "probs") else ("mean", "stddev")
    return {name: getattr(law, name) for name in names}
