format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: notebooks/quickstart
      - file: notebooks/primer
      - file: notebooks/whole_method
  - caption: Theory
    chapters:
      - file: notebooks/generative_model
      - file: notebooks/geometric_distance
      - file: notebooks/tangent_space
      - file: notebooks/wasserstein_distance
      - file: notebooks/consistency
      - file: notebooks/spatial_filters
      - file: notebooks/simulations
      - file: notebooks/noise
      - file: notebooks/multiscale
      - file: notebooks/when_it_helps
  - caption: Practice
    chapters:
      - file: notebooks/real_study
      - file: notebooks/preprocessing
      - file: notebooks/inverse_model
      - file: notebooks/age_benchmark
      - file: notebooks/interpretation
      - file: notebooks/brain_age
      - file: notebooks/real_eeg
  - caption: Run it on your data
    chapters:
      - file: book/own_cohort
      - file: notebooks/covariances
      - file: notebooks/source_power
      - file: notebooks/benchmark
      - file: notebooks/patterns
      - file: notebooks/predict
  - caption: How to
    chapters:
      - file: book/eeg
      - file: book/patients
      - file: book/sweeps
      - file: book/camcan
      - file: book/clusters
      - file: book/troubleshooting
  - caption: Reference
    chapters:
      - file: book/glossary
      - file: book/multikernel
      - file: book/paper
      - file: book/related
      - file: book/statistics
      - file: book/api
      - file: book/parameters
      - file: book/recordings
      - file: book/formats
      - file: book/speed
      - file: book/bibliography
  - caption: For contributors
    chapters:
      - file: book/contributing
      - file: book/internals
