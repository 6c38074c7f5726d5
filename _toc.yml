format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: notebooks/quickstart
      - file: notebooks/lifespan
      - file: notebooks/primer
      - file: notebooks/whole_method
      - file: notebooks/real_study
  - caption: The geometry
    chapters:
      - file: notebooks/generative_model
      - file: notebooks/geometric_distance
      - file: notebooks/tangent_space
      - file: notebooks/wasserstein_distance
  - caption: Why it works
    chapters:
      - file: notebooks/consistency
      - file: notebooks/spatial_filters
  - caption: The paper's experiments
    chapters:
      - file: notebooks/simulations
      - file: notebooks/noise
      - file: notebooks/preprocessing
      - file: notebooks/inverse_model
      - file: notebooks/age_benchmark
      - file: notebooks/interpretation
  - caption: Beyond the paper
    chapters:
      - file: notebooks/multiscale
        sections:
          - file: book/multikernel
      - file: notebooks/when_it_helps
      - file: notebooks/real_eeg
      - file: notebooks/brain_age
  - caption: Run it on your data
    chapters:
      - file: book/own_cohort
        sections:
          - file: notebooks/covariances
          - file: notebooks/source_power
          - file: notebooks/benchmark
          - file: notebooks/patterns
          - file: notebooks/predict
          - file: book/parameters
      - file: book/eeg
      - file: book/patients
      - file: book/camcan
      - file: book/large_studies
      - file: book/troubleshooting
  - caption: Reference
    chapters:
      - file: book/glossary
      - file: book/paper
      - file: book/statistics
      - file: book/api
      - file: book/recordings
      - file: book/formats
      - file: book/related
      - file: book/changelog
      - file: book/contributing
