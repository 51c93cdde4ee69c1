_target_: torchnpg.problems.chain
horizon: 10
gamma: null
