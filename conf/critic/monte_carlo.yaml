_target_: torchnpg.critics.MonteCarlo
rollouts: 20
horizon: null
