_target_: torchnpg.from_gymnasium
env: FrozenLake
gamma: 0.95
rho: null
map_name: 4x4
is_slippery: true
horizon: null
