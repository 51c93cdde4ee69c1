_target_: torchnpg.problems.garnet
n_states: 20
n_actions: 4
branching: 3
gamma: 0.9
seed: 0
sparse: true
horizon: null
