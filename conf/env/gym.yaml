# A Gymnasium environment. G is minus the reward. Give id or factory.
_target_: cvar_torch.envs.gym.GymEnvironment
id: null         # a registered id, or module:id
factory: null    # module:name of a function or class that returns an environment
kwargs: {}       # its keyword arguments, as in +env.kwargs.is_slippery=true
cost: null       # a key of info, negated_reward, third_value or module:function; null: info["cost"]
vector: sync     # sync, subprocess, or native for the environment's own vector version
copies: null     # the most copies that run at once; null: 16 to 128, or 2048 if native
workers: null    # the processes of subprocess; null: one for each core
horizon: null    # a time limit that the environment does not state
max_steps: null  # episodes are capped here; null: 10000 if there is no time limit
costs: {}        # names for limits to use, as in +env.costs.fuel=negated_reward_2; keys of info need none
reward_weights: null  # of a vector reward's components in G; null: 1 for each that has no limit
discount: 1.0    # step t's costs count discount ** t times
log: []          # keys of info for TensorBoard, which shows the mean of their episodes' sums
on_failure: stop # cap: go on after an episode raises or gives a NaN, and count it as capped
