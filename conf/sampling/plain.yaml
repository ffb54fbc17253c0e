# Episodes as the policy and the environment give them.
_target_: null
