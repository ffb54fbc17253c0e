import numpy as np
import pytest
import torch
from memory_toys import Copying, Cue
from sb3_contrib import RecurrentPPO

from cvar_torch import batched, evaluate_policy
from cvar_torch.rules.rule import RuleError


class Recalling:
    def reset(self):
        self.first = None

    def __call__(self, observation):
        self.first = observation if self.first is None else self.first
        return (self.first[..., 0] > 0).astype(int)

    def amount(self, observation):
        self(observation)
        return self.first


class Predicting:
    def predict(self, observation, state=None, episode_start=None):
        state = observation if state is None else state
        return int(state[0] > 0), state


class PredictingTogether:
    observation_space, action_space = Cue.observation_space, Cue.action_space

    def predict(self, observation, state=None, episode_start=None):
        first = observation if state is None else state[0][0]
        first = np.where(episode_start[:, None], observation, first)
        return (first[:, 0] > 0).astype(int), (first[None],)


@pytest.mark.parametrize(
    ("rule", "env"),
    [
        (Recalling(), Cue),
        (batched(Recalling()), Cue),
        (Recalling().amount, Copying()),
        (Predicting(), Cue),
        (PredictingTogether(), Cue),
    ],
)
def test_each_episode_has_a_state_of_its_own(rule, env):
    assert evaluate_policy(rule, env, episodes=400).expected_cost == 0


def test_the_copies_of_a_random_rule_draw_different_numbers():
    class Guessing:
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def reset(self):
            self.guess = self.rng.integers(2)

        def act(self, observation):
            return self.guess

    values = evaluate_policy(Guessing(), Cue, episodes=16).outcomes.values
    assert values.min() == 0 < values.max()


def test_a_function_with_a_state_is_refused():
    def rule(observation):
        return 0

    rule.reset = lambda: None
    with pytest.raises(RuleError, match="cannot be copied"):
        evaluate_policy(rule, Cue, episodes=10)


def test_recurrent_ppo_acts_as_it_does_by_itself(tmp_path):
    model = RecurrentPPO("MlpLstmPolicy", Cue(), seed=0, policy_kwargs={"lstm_hidden_size": 8})
    with torch.no_grad():
        for parameter in model.policy.parameters():
            parameter.normal_(std=1.0 * (parameter.ndim > 1))
    model.save(tmp_path / "model.zip")

    class Alone:
        def reset(self):
            self.state = None

        def __call__(self, observation):
            action, self.state = model.predict(observation, self.state, deterministic=True)
            return action

    def forgetting(observation):
        return model.predict(observation, deterministic=True)[0]

    rules = tmp_path / "model.zip", Alone(), forgetting
    ours, alone, other = (evaluate_policy(rule, Cue, episodes=40).mean_risk for rule in rules)
    assert ours == alone != other
