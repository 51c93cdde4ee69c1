_target_: torchnpg.problems.bandit
rewards: [1.0, 0.9, 0.1]
gamma: 0.0
horizon: null
