"""`LearnedEnv`: an environment that is fitted to logged steps."""
