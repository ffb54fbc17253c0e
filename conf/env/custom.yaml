# Your own class or function. Any other env.KEY=VALUE is passed to it as a keyword argument.
_target_: null  # Gives a Simulator, a gymnasium.Env or a Table, as in my_module.MyEnv.
