_target_: torchnpg.from_gymnasium
env: ???
gamma: 0.95
rho: null
horizon: null
