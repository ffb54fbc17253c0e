"""Stable-Baselines3 and TorchRL on wide batches. Install them with the `benchmarks` extra."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.vec_env import VecEnv
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl import data, envs, modules, objectives

from benchmarks.lanes import Lanes

EPOCHS = MINIBATCHES = 4


class Learner(NamedTuple):
    """`update` samples a batch, learns from it and returns its number of steps."""

    update: Callable[[], int]
    probabilities: Callable[[torch.Tensor], torch.Tensor]


class LanesForSB3(VecEnv):
    """Lanes as a Stable-Baselines3 vector environment."""

    def __init__(self, lanes: Lanes) -> None:
        self.lanes, self.infos = lanes, [{} for _ in range(lanes.width)]
        super().__init__(lanes.width, lanes.observation_space, lanes.action_space)

    def reset(self) -> np.ndarray:
        return self.lanes.reset()

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        return *self.lanes.step(self.actions), self.infos

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [None] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def _nothing(self, *arguments: Any, **options: Any) -> None:
        """Lanes have no attributes, methods or resources for the library to reach."""

    close = set_attr = env_method = _nothing


def sb3(env: Lanes | VecEnv, hidden: Sequence[int], ppo: bool, steps: int, rate: float) -> Learner:
    """A2C, or PPO with four epochs of four minibatches, on `steps` steps of each lane."""
    env = env if isinstance(env, VecEnv) else LanesForSB3(env)
    size = steps * env.num_envs
    options: dict[str, Any] = {"n_steps": steps, "learning_rate": rate, "gamma": 1.0, "seed": 0}
    options["policy_kwargs"] = {"net_arch": list(hidden), "activation_fn": nn.ReLU}
    if ppo:
        model: Any = PPO(
            "MlpPolicy", env, n_epochs=EPOCHS, batch_size=size // MINIBATCHES, **options
        )
    else:
        model = A2C("MlpPolicy", env, use_rms_prop=False, normalize_advantage=True, **options)

    def update() -> int:
        model.learn(size, reset_num_timesteps=False, log_interval=None)
        return size

    return Learner(update, lambda x: model.policy.get_distribution(x).distribution.probs)


class LanesForTorchRL(envs.EnvBase):
    """Lanes for TorchRL. They restart themselves, so it reports `ended` in place of `done`."""

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(batch_size=[lanes.width])
        self.lanes, width, space = lanes, lanes.width, lanes.observation_space
        dtype = torch.int64 if isinstance(space, spaces.Discrete) else torch.float32
        self.observation_spec = data.Composite(
            observation=data.Unbounded((width, *space.shape), dtype=dtype),
            ended=data.Unbounded((width, 1), dtype=torch.bool),
            shape=(width,),
        )
        self.action_spec = data.Categorical(int(lanes.action_space.n), (width,))
        self.reward_spec = data.Unbounded((width, 1))
        self.never = torch.zeros(width, 1, dtype=torch.bool)

    def _reset(self, tensordict: Any = None) -> TensorDict:
        observation = torch.from_numpy(self.lanes.reset())
        return TensorDict(observation=observation, ended=self.never, batch_size=self.batch_size)

    def _step(self, tensordict: TensorDict) -> TensorDict:
        observation, reward, ended = map(
            torch.from_numpy, self.lanes.step(tensordict["action"].numpy())
        )
        values = {"observation": observation, "reward": reward[:, None], "ended": ended[:, None]}
        return TensorDict(values | {"done": self.never, "terminated": self.never}, self.batch_size)

    def _set_seed(self, seed: int | None) -> None:
        torch.manual_seed(seed or 0)


def _network(space: Any, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    widths = [*hidden, outputs]
    discrete = isinstance(space, spaces.Discrete)
    layers = [nn.Embedding(space.n, widths[0]) if discrete else nn.Linear(*space.shape, widths[0])]
    for before, after in zip(widths, widths[1:], strict=False):  # noqa: RUF007
        layers += [nn.ReLU(), nn.Linear(before, after)]
    nn.init.zeros_(layers[-1].weight)
    return nn.Sequential(*layers)


def torchrl(lanes: Lanes, hidden: Sequence[int], ppo: bool, steps: int, rate: float) -> Learner:
    """REINFORCE with a critic, or PPO with four epochs of four minibatches."""
    torch.manual_seed(0)
    env, space = LanesForTorchRL(lanes), lanes.observation_space
    logits = _network(space, hidden, int(lanes.action_space.n))
    actor = modules.ProbabilisticActor(
        TensorDictModule(logits, ["observation"], ["logits"]),
        in_keys=["logits"],
        distribution_class=torch.distributions.Categorical,
        distribution_kwargs={"validate_args": False},
        return_log_prob=True,
        default_interaction_type=envs.ExplorationType.RANDOM,
    )
    critic = modules.ValueOperator(_network(space, hidden, 1), ["observation"])
    advantage = objectives.value.GAE(
        gamma=1.0, lmbda=0.9, value_network=critic, average_gae=True, vectorized=False
    )
    kind = objectives.ClipPPOLoss if ppo else objectives.ReinforceLoss
    loss = kind(actor, critic, functional=False)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], rate, fused=True)
    latest = [env.reset()]

    def update() -> int:
        with torch.no_grad():
            batch = env.rollout(
                steps, actor, auto_reset=False, tensordict=latest[0], break_when_any_done=False
            )
            latest[0] = env.step_mdp(batch[:, -1])
            batch["next", "done"] = batch["next", "terminated"] = batch["next", "ended"]
            batch = advantage(batch).reshape(-1)
        for _ in range(EPOCHS if ppo else 1):
            for part in batch[torch.randperm(len(batch))].chunk(MINIBATCHES) if ppo else [batch]:
                optimizer.zero_grad()
                sum(v for key, v in loss(part).items() if key.startswith("loss_")).backward()
                optimizer.step()
        return len(batch)

    return Learner(update, lambda x: logits(x).softmax(-1))


PEERS = {"SB3": sb3, "TorchRL": torchrl}
