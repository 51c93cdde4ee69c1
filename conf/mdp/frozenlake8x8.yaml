_target_: torchnpg.from_gymnasium
env: FrozenLake
gamma: 0.95
rho: null
map_name: 8x8
is_slippery: true
horizon: null
