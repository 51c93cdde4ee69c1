_target_: torchnpg.from_gymnasium
env: CliffWalking
gamma: 0.95
rho: null
horizon: null
