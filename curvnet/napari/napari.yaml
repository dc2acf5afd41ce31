name: curvnet
display_name: curvnet
contributions:
  commands:
    - id: curvnet.panel
      title: Trace vessels, neurons or cracks
      python_name: curvnet.napari.widget:Panel
    - id: curvnet.read
      title: Open a tracing or a scan
      python_name: curvnet.napari.files:reader_for
    - id: curvnet.write
      title: Save curves
      python_name: curvnet.napari.files:write_layer
  widgets:
    - command: curvnet.panel
      display_name: Trace
  readers:
    - command: curvnet.read
      accepts_directories: true
      filename_patterns:
        ["*.swc", "*.vtp", "*.nii", "*.nii.gz", "*.nrrd", "*.nhdr", "*.mha", "*.mhd", "*.dcm",
         "*.tif", "*.tiff", "*.lsm", "*.czi", "*.nd2", "*.lif", "*.mrc", "*.ims"]
  writers:
    - command: curvnet.write
      display_name: curvnet curves
      layer_types: ["vectors"]
      filename_extensions: [".swc", ".vtp", ".graphml"]
