load_from:
  - python_module:
      module_name: tariff_pipeline.definitions
      # Runs from the command line name this location, so that the UI can re-execute them.
      location_name: tariff
