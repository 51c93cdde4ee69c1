defaults:
  - npg
  - _self_

tau: 0.0
