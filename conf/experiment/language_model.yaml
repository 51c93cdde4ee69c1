# @package _global_
experiment:
  _target_: torchnpg.experiments.language_model.run
  model: distilbert/distilgpt2
  prompt: The movie was
  length: 3
  trainable: 'h\.5\.ln_|ln_f'
  taus: [2.0, 1.0, 0.5, 0.25]
steps: 12
max_kl: 0.5

hydra:
  hydra_logging:
    loggers:  # The model hub's client would report each of its requests.
      httpx: {level: WARNING}
      httpx2: {level: WARNING}
