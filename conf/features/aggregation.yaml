_target_: torchnpg.features.aggregation
groups: 8
