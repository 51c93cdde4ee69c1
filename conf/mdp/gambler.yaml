_target_: torchnpg.problems.gambler
goal: 100
heads: 0.4
gamma: 1.0
horizon: null
