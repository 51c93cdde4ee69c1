_target_: torchnpg.problems.linear
n_states: 30
n_actions: 4
n_features: 6
gamma: 0.9
seed: 0
horizon: null
