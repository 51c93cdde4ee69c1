_target_: torchnpg.load_mdp
path: ???
gamma: null
start: null
terminal: null
encoding: null
decimal: null
layout: null
