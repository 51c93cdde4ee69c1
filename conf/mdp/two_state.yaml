_target_: torchnpg.problems.two_state
gamma: 0.9
horizon: null
