_target_: torchnpg.problems.sutton_barto
gamma: 0.9
horizon: null
