_target_: torchnpg.features.tiles
tilings: 4
per_axis: 3
