format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: notebooks/quickstart
  - caption: Theory
    chapters:
      - file: notebooks/generative_model
      - file: notebooks/geometric_distance
      - file: notebooks/wasserstein_distance
      - file: notebooks/consistency
      - file: notebooks/spatial_filters
      - file: notebooks/simulations
  - caption: From recordings to covariances
    chapters:
      - file: notebooks/preprocessing
      - file: notebooks/covariances
      - file: notebooks/source_power
  - caption: Predicting age
    chapters:
      - file: notebooks/benchmark
      - file: notebooks/patterns
      - file: notebooks/predict
      - file: notebooks/real_eeg
  - caption: How to
    chapters:
      - file: book/own_cohort
      - file: book/sweeps
      - file: book/camcan
      - file: book/clusters
      - file: book/troubleshooting
  - caption: Reference
    chapters:
      - file: book/paper
      - file: book/api
      - file: book/parameters
      - file: book/recordings
      - file: book/formats
      - file: book/speed
      - file: book/contributing
      - file: book/bibliography
