_target_: torchnpg.problems.gridworld
rows: 8
cols: null
slip: 0.2
reward_fraction: null
gamma: 0.95
seed: 0
horizon: null
