_target_: torchnpg.problems.forest
n_states: 3
fire: 0.1
gamma: 0.9
horizon: null
